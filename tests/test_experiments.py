import importlib
import sys

import pytest


@pytest.mark.parametrize(
    ("name", "last_row"),
    [
        ("learn_q", "| 4.3, 6.2 |"),
        ("recursive", "| 5 | 5 |"),
        ("coverage", "| R |"),
        ("identification", "| phase inside"),
        ("defaults", "| all |"),
        ("nonlinear", "| 30 |"),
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
