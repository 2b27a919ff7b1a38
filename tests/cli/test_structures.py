import json
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jkf
from jkf.cli.arguments import parse
from jkf.cli.main import main


@pytest.fixture(autouse=True)
def _file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    u, e, v = np.random.default_rng(0).normal(size=(3, 400))
    x = lfilter([0, 0, 1], [1, -0.8], u)
    columns = {
        "t": np.arange(400) / 10,
        "u": u,
        "y": 5 + x + 0.2 * e,
        "z": 0.2 * v - x,
        "bent": x + 0.1 * x**2 + 0.05 * e,
    }
    pd.DataFrame(columns).to_csv("rig.csv", index=False)


def fitted(arguments, capsys):
    assert main(f"fit rig.csv --input u --json {arguments}".split()) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.ci
def test_state_space_with_two_outputs_a_holdout_a_plot_and_a_file(capsys, tmp_path):
    found = fitted(
        "--model ss --output y --output z --time t --order 1-3 --holdout 0.25 --plot a.png --save a.json", capsys
    )
    fit, table = jkf.load_fit("a.json"), pd.read_csv("rig.csv")
    assert (found["candidates"][0]["order"], int(fit.observations), jkf.to_scipy(fit).dt) == (
        2,
        600,
        pytest.approx(0.1),
    )
    score = jkf.score(fit.model, table[["z", "y"]], table.u, start=300)
    np.testing.assert_allclose(found["holdout"]["simulation"]["percent"], score.simulation.percent)
    np.testing.assert_allclose(score.simulation.rmse, 0.2, 0.2)  # the noise, within three standard errors
    assert (tmp_path / "a.png").stat().st_size > 10_000


def test_output_error_searches_the_delay_and_a_process_finds_it_in_seconds(capsys):
    found = fitted("--model oe --output y --nk 0:3", capsys)
    assert found["candidates"][0]["nk"] == 2
    np.testing.assert_allclose([*found["params"]["b"], *found["params"]["f"]], [1, -0.8], atol=0.02)
    params = fitted("--model process --output y --time t", capsys)["params"]
    np.testing.assert_allclose(
        [params["gain"], *params["time_constants"], params["delay"]], [5, -0.1 / np.log(0.8), 0.1], 0.05
    )


@pytest.mark.slow
def test_a_cubic_explains_a_bent_sensor(capsys):
    found = fitted(
        "--model ss --output bent --order 2 --nonlinearity cubic --objective simulation --holdout 0.2", capsys
    )
    assert found["holdout"]["simulation"]["rmse"][0] < 2 * 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--model ss --order 3-1", "a range such as 1-4"),
        ("--model ss --holdout 30", "between 0 and 1"),
        ("--model oe", "needs an --input"),
        ("--model arx --order 2", "--order does not apply"),
        ("--model bj --input u --output z", "takes one --output"),
        ("--model ss --input y", "named twice"),
        ("--model process --input u --order 4", "at most 3"),
    ],
)
def test_a_mistake_gives_one_line(arguments, message, capsys):
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(f"fit rig.csv --output y {arguments}".split()))
    out, error = capsys.readouterr()
    assert (stop.value.code > 0, out, error.count("\n")) == (True, "", 1)
    assert message in error


def test_the_first_models_fit_a_record_that_identify_refuses(capsys):
    e = np.random.default_rng(0).normal(size=80)
    y = lfilter([1], [1, -0.7], 1 + 0.3 * e)
    pd.DataFrame({"u": 1.0, "y": y}).to_csv("rig.csv", index=False)
    assert main("fit rig.csv --input u --output y --model arx --na 1 --nb 1 --json".split()) == 0
    printed = capsys.readouterr()
    assert "is constant" in printed.err
    np.testing.assert_allclose(json.loads(printed.out)["params"]["a"], -np.polyfit(y[:-1], y[1:], 1)[0], 1e-5)
    assert main("fit rig.csv --input u --output y --model arx --na 1-2 --nb 1".split()) != 0

    pd.DataFrame({"y": y[:4]}).to_csv("rig.csv", index=False)
    assert main("fit rig.csv --output y --model level --json".split()) == 0
    np.testing.assert_allclose(
        json.loads(capsys.readouterr().out)["params"]["level"], np.mean(np.diff(y[:4]) ** 2), 1e-4
    )


def test_box_jenkins_finds_the_plant(capsys):
    params = fitted("--output y --model bj --nb 1 --nf 1 --nk 2", capsys)["params"]
    np.testing.assert_allclose([*params["b"], *params["f"]], [1, -0.8], atol=0.02)


def test_a_transfer_function_from_the_spectrum_of_two_files(capsys):
    arguments = "fit rig.csv rig.csv --input u --output y --time t --model tf --order 1 --spectrum --band 0 4 --json"
    assert main(arguments.split()) == 0
    params = json.loads(capsys.readouterr().out)["params"]
    np.testing.assert_allclose([params["delay"], params["denominator"][1]], [0.1, -10 * np.log(0.8)], rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "has"),
    [
        ("--model tf --output y --output z --order 1 --time t --noise 1", "numerator"),
        ("--model ss --output y --order 1 --input-delay 0-3 --drift", "wander"),
        ("--model oe --output y --nk 2 --time t --band 0 2", "f"),
        ("--model oe --output bent --nk 2 --output-curve 8", "output"),
    ],
)
def test_the_new_structures_simulate_what_was_held_out(arguments, has, capsys):
    found = fitted(f"{arguments} --holdout 0.25 --plot a.png --save a.json", capsys)
    table = pd.read_csv("rig.csv")
    noise = (table.y - lfilter([0, 0, 1], [1, -0.8], table.u))[300:].std()  # The other outputs have no more.
    assert max(found["holdout"]["simulation"]["rmse"]) < 1.1 * noise
    assert has in found["params"].keys() & jkf.load_fit("a.json").params.keys()


def test_an_abbreviation_keeps_its_meaning_beside_later_flags():
    options = parse("fit a.csv --model process --inp u --out y --zer --b=2".split())
    assert (options.input, options.output, options.zero, options.before) == (["u"], ["y"], True, 2)
