import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

# With its full network this fit takes a thousand steps, and minutes on the tests' unoptimised code.
REDUCED = {"6_friction": {"Network(10)": "Network(3)"}}


def reduce(notebook, replacements):
    for full, small in replacements.items():
        (cell,) = [cell for cell in notebook.cells if cell.cell_type == "code" and full in cell.source]
        cell.source = cell.source.replace(full, small)


NOTEBOOKS = [
    # The navigation notebook repeats its page of the manual, which is run.
    pytest.param(path, id=path.stem, marks=[pytest.mark.slow] if path.stem == "7_navigation" else [])
    for path in sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))
]


@pytest.mark.parametrize("path", NOTEBOOKS)
@pytest.mark.ci
def test_a_notebook_runs_without_warnings_and_draws_its_stored_plots(path, tmp_path, monkeypatch):
    def outputs(notebook):
        found = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        assert [output.text for output in found if output.get("name") == "stderr" and "Warning" in output.text] == []
        return sum("image/png" in output.get("data", {}) for output in found)

    monkeypatch.delenv("MPLBACKEND")
    for table in path.parent.glob("*.csv"):
        shutil.copy(table, tmp_path)
    notebook = nbformat.read(path, 4)
    stored = outputs(notebook)
    reduce(notebook, REDUCED.get(path.stem, {}))
    assert outputs(NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()) == stored > 0
