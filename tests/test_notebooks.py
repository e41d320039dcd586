import json
import os
import re
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "notebooks"
NOTEBOOKS = sorted(path.name for path in FOLDER.glob("*.ipynb"))


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_it_is_stored_with_its_outputs(name):
    cells = json.loads((FOLDER / name).read_text(encoding="utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    kinds = {output["output_type"] for cell in code for output in cell["outputs"]}
    assert kinds
    assert "error" not in kinds
    # A warning's first words are the path of a temporary file, which means nothing to a reader.
    assert "ipykernel_" not in json.dumps(code)


@pytest.mark.manual
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_it_runs_at_a_reduced_size(name):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(FOLDER / name, 4)
    client = NotebookClient(notebook, timeout=900, resources={"metadata": {"path": FOLDER}})
    client.execute(env=os.environ | {"BAYESPANEL_QUICK": "1"})
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    printed = "".join(output.get("text", "") for output in outputs)
    assert not re.search(r"(Deprecation|Future|Pandas\d)Warning", printed)
