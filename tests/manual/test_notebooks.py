import nbformat
import pytest
from nbclient import NotebookClient
from traitlets.config import Config

from tests.manual.pages import NOTEBOOKS, name_of

FIRST = """
import warnings
import rua_jax
warnings.simplefilter("error", rua_jax.AnalysisWarning)
"""
LAST = """
from rua_jax.display import Shown
verdicts = {name: bool(x.ok) for name, x in list(globals().items()) if isinstance(x, Shown)}
assert verdicts and all(verdicts.values()), verdicts
"""


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name_of)
def test_a_notebook_is_valid_and_holds_no_output(path):
    notebook = nbformat.read(path, as_version=nbformat.NO_CONVERT)
    nbformat.validate(notebook, version=4)
    assert not any(cell.outputs or cell.execution_count for cell in code_cells(notebook))


@pytest.mark.thorough
@pytest.mark.parametrize("path", NOTEBOOKS, ids=name_of)
def test_a_notebook_runs_and_shows_its_results(path, tmp_path, monkeypatch):
    # The user's own start-up files and history stay out of it.
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(path, as_version=4)
    own = code_cells(notebook)
    notebook.cells = [nbformat.v4.new_code_cell(FIRST), *own, nbformat.v4.new_code_cell(LAST)]
    NotebookClient(
        notebook,
        timeout=600,
        config=Config({"KernelManager": {"ip": "127.0.0.1"}}),
        resources={"metadata": {"path": tmp_path}},
    ).execute()
    nbformat.write(notebook, tmp_path / path.name)

    def shown(cell):
        return {kind for output in cell.outputs for kind in output.get("data", ())}

    plotting = [cell for cell in own if ".plot(" in cell.source]
    assert plotting and all("image/png" in shown(cell) for cell in plotting)
    assert any("text/html" in shown(cell) for cell in own)
