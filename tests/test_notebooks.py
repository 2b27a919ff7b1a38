import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb")), ids=lambda path: path.stem
)
@pytest.mark.slow
def test_a_notebook_runs_without_warnings_and_draws_its_stored_plots(path, tmp_path, monkeypatch):
    def outputs(notebook):
        found = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        assert [output.text for output in found if output.get("name") == "stderr" and "Warning" in output.text] == []
        return sum("image/png" in output.get("data", {}) for output in found)

    monkeypatch.delenv("MPLBACKEND")
    shutil.copy(path.with_name("rig.csv"), tmp_path)
    notebook = nbformat.read(path, 4)
    stored = outputs(notebook)
    assert outputs(NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()) == stored > 0
