import importlib
import sys

import pytest


@pytest.mark.parametrize(
    ("name", "last_row"),
    [
        pytest.param("learn_q", "| 4.3, 6.2 |", marks=pytest.mark.slow),
        ("recursive", "| 5 | 5 |"),
        ("coverage", "| R |"),
        ("identification", "| phase inside"),
        pytest.param("defaults", "| all |", marks=pytest.mark.slow),
        pytest.param("nonlinear", "| 30 |", marks=pytest.mark.slow),
        pytest.param("navigation", "| the default |", marks=pytest.mark.slow),
        ("dirty", "fitted too"),
        pytest.param("plants", "| four periods |", marks=pytest.mark.slow),
    ],
)
@pytest.mark.ci
def test_the_quick_mode_writes_its_tables(name, last_row, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path)])
    importlib.import_module(f"experiments.{name}").main()
    table = (tmp_path / f"{name}.md").read_text()
    assert last_row in table
    assert "nan" not in table
