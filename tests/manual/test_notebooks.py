import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).resolve().parents[2] / "notebooks").glob("*.ipynb"))
# Python puts a file's path before a warning, and a line of that file after it.
WARNING = re.compile(r"^\S+\.py:\d+: (\w+Warning: .*\n)(  .*\n)?", re.MULTILINE)
NO_WIDGETS = re.compile(r"TqdmWarning: IProgress not found.*\n")  # from importing NumPyro, in a kernel without widgets
LONGEST = "3-bayes-and-the-bootstraps"  # minutes of arithmetic, with calls that other notebooks make too

each_notebook = pytest.mark.parametrize(
    "path", [pytest.param(x, id=x.stem, marks=[pytest.mark.exhaustive] * (x.stem == LONGEST)) for x in NOTEBOOKS]
)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def with_results(notebook):
    shown = {"display_data", "execute_result"}
    return [any(output.output_type in shown for output in cell.get("outputs", ())) for cell in notebook.cells]


@each_notebook
def test_a_notebook_is_stored_with_its_outputs_and_no_local_path(path):
    notebook = nbformat.read(path, as_version=4)
    assert any(with_results(notebook)) and path.stat().st_size < 1_000_000
    texts = (output.get("text") or output.get("data", {}).get("text/plain", "") for output in outputs(notebook))
    assert re.findall(r"(?<![\w/.])(?:/[\w.-]+){2,}|\b[A-Z]:\\\S+", "\n".join(texts)) == []


@pytest.mark.slow
@each_notebook
def test_a_notebook_still_runs(path, tmp_path, pytestconfig):
    notebook = nbformat.read(path, as_version=4)
    stored, folder = with_results(notebook), path.parent if "coverage" in path.stem else tmp_path
    options = {"timeout": 600, "record_timing": False, "coalesce_streams": True}
    NotebookClient(notebook, resources={"metadata": {"path": folder}}, **options).execute()
    if pytestconfig.getoption("refresh"):
        for output in outputs(notebook):
            if output.output_type == "stream":
                output.text = NO_WIDGETS.sub("", WARNING.sub(r"\1", output.text))
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = [output for output in cell.outputs if output.get("text") != ""]
        nbformat.write(notebook, path)
    else:
        assert with_results(notebook) == stored
