import pytest

import jkf
from jkf.cli.main import main
from tests.exporting import build_replay, needs, succeeds

pytestmark = needs("cc")

MODEL = """
import jkf
params = {"q": jkf.Positive(1e3)}
def build(p):
    return jkf.LinearModel(A=1.0, C=1.0, Q=p["q"], R=15099.0, initial=jkf.Gaussian(1000.0, 1e4))
"""


def test_a_fit_of_ones_own_model(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jkf.load_nile().rename("flow").to_csv("nile.csv")
    (tmp_path / "model.py").write_text(MODEL)
    assert main("fit nile.csv --output flow --model model.py --save fit.json".split()) == 0
    export = "export fit.json nile.csv --to c/nile".split()
    assert main(export) != 0
    assert "Pass --model" in capsys.readouterr().err
    assert not (tmp_path / "c").exists()

    assert main([*export, *"--model model.py --dtype float32 --steady-state".split()]) == 0
    assert capsys.readouterr().out.split() == ["c/nile.h", "c/nile.c", "c/nile_test.c"]
    header = (tmp_path / "c/nile.h").read_text()
    assert "SteadyStateFilter of a LinearModel, in float32" in header
    assert "flow" in header
    assert "passed" in succeeds(build_replay(tmp_path / "c", "nile"), cwd=tmp_path)


@pytest.mark.parametrize("content", ["", "{}", "not JSON"])
def test_a_file_that_is_no_fit(content, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fit.json").write_text(content)
    assert main("export fit.json nile.csv --to nile".split()) != 0
    assert "fit.json" in capsys.readouterr().err
