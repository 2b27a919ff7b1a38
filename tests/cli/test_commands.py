import io
import json
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jkf
from jkf.cli.main import main


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jkf.load_nile().rename("flow").rename_axis("year").to_csv("nile.csv", sep=";", decimal=",")
    u, e = np.random.default_rng(0).normal(size=(2, 800))
    y = lfilter([0, 1], [1, -0.8], u * np.where(np.arange(800) < 400, 0.5, 1.5)) + lfilter([0.1], [1, -0.8], e)
    steady = 20 + lfilter([0, 0, 0.5], [1, -0.8], u) + lfilter([0.1, 0.06], [1, -0.8], e)
    pd.DataFrame({"t": np.arange(800) / 50, "u": u, "y": y, "steady": steady}).to_csv("rig.csv", index=False)


def shell(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)


def test_help_does_not_import_jax():
    done = shell("-X", "importtime", "-m", "jkf", "fit", "--help")
    assert "--model" in done.stdout
    assert "jax" not in done.stderr


@pytest.mark.slow
def test_json_alone_on_standard_output_and_a_second_run_from_the_cache(tmp_path):
    command = "-m jkf fit nile.csv --output Flow --time year --model level --json --save fit.json".split()
    first, entries = shell(*command), sorted((tmp_path / "cache" / "jkf").glob("*-cache"))
    found = json.loads(first.stdout)
    np.testing.assert_allclose([found["params"]["level"], found["stderr"]["noise"]], [1469.2, 3146], 1e-3)
    assert found["converged"] is True
    assert jkf.load_fit("fit.json").log_likelihood == found["log_likelihood"]
    second = shell(*command)
    assert (second.stdout, second.stderr) == (first.stdout, "")
    assert sorted((tmp_path / "cache" / "jkf").glob("*-cache")) == entries != []


def test_armax_with_a_delay_an_offset_and_a_plot(capsys, tmp_path):
    assert main("fit rig.csv --output steady --input u --model armax --nk 2 --json --plot fit.png".split()) == 0
    params = json.loads(capsys.readouterr().out)["params"]
    np.testing.assert_allclose(
        [*params["a"], *params["b"], *params["c"], params["offset"]], [-0.8, 0.5, 0.6, 20], atol=0.06
    )
    assert (tmp_path / "fit.png").stat().st_size > 10_000


def test_absent_rows_are_gaps_and_a_users_file_gives_the_same_fit(capsys, tmp_path):
    table = jkf.read_table("nile.csv")
    table.drop([20, 21]).to_csv("holed.csv", index=False)
    (tmp_path / "own.py").write_text(
        "import jkf\nprint('chatter')\nparams = {'level': jkf.Positive(1e3), 'noise': jkf.Positive(1e4)}\n"
        "def build(p): return jkf.ContinuousLinearModel(A=0, C=1, Q=p['level'], R=p['noise'], initial='diffuse')"
    )
    assert main("fit holed.csv --output flow --time year --model own.py --json".split()) == 0
    own = json.loads(capsys.readouterr().out)
    assert main("fit holed.csv --output flow --time year --model level".split()) == 0
    printed = capsys.readouterr().out
    assert f"log-likelihood {own['log_likelihood']:.4f}" in printed
    assert "Ljung-Box" in printed


@pytest.mark.ci
@pytest.mark.parametrize(
    "method", ["rls --forgetting 0.97", "rels --forgetting 0.97", "kalman", "iswqo --r 0.01", "iakf --r 0.01"]
)
def test_tracking_a_jump(method, capsys):
    assert main(f"track rig.csv --output y --input u --time t --method {method}".split()) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col="t")
    np.testing.assert_allclose(
        [table.u_b1.loc[6:7.9].mean(), table.u_b1.loc[14:].mean(), table.a1.loc[14:].mean()],
        [0.5, 1.5, -0.8],
        atol=0.05,
    )


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit nile.csv --output depth --model level", "the columns are 'year', 'flow'"),
        ("fit absent.csv --output flow --model level", "absent.csv is not a file"),
        ("fit nile.csv --output flow --model level --save nile.csv", "would overwrite"),
        ("fit nile.csv --output flow --model level --save nowhere/fit.json", "folder does not exist"),
        ("fit nile.csv --output year --time flow --model level", "backwards"),
        ("fit nile.csv --output flow --model level --na 2", "--na does not apply"),
        ("fit nile.csv --output flow --model spline", "must be one of"),
        ("fit nile.csv --output flow --model absent.py", "is not a file"),
        ("track rig.csv --output y --forgetting 2", "forgetting is 2.0"),
    ],
)
def test_a_mistake_gives_one_line(command, message, capsys):
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(command.split()))
    out, error = capsys.readouterr()
    assert (stop.value.code > 0, out, error.count("\n")) == (True, "", 1)
    assert message in error


@pytest.mark.parametrize(("model", "names"), [("level", {"level", "noise"}), ("arx", {"a", "offset", "variance"})])
def test_a_record_too_short_for_identify_is_fitted_with_a_warning(model, names, capsys, tmp_path):
    (tmp_path / "short.csv").write_text("y\n1\n3\n2\n5\n")
    with warnings.catch_warnings(action="default"):
        assert main(f"fit short.csv --output y --model {model} --json".split()) == 0
    printed = capsys.readouterr()
    assert "This fit means little" in printed.err
    assert json.loads(printed.out)["params"].keys() == names
