"""Running the tutorials. As a program, it saves them with their new outputs."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "tutorials"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))


def execute(path, data=None):
    notebook = nbformat.read(path, as_version=4)
    for setting in (cell for cell in notebook.cells if cell.source.startswith("DATA = None")):
        setting.source = setting.source.replace("None", repr(data), 1)
    resources = {"metadata": {"path": FOLDER}}
    return NotebookClient(notebook, timeout=600, record_timing=False, resources=resources).execute()


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


if __name__ == "__main__":
    for path in NOTEBOOKS:
        notebook = execute(path)
        for cell in notebook.cells:
            if cell.cell_type == "code":
                # Other libraries' warnings hold the paths of the machine that ran them.
                cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        nbformat.write(notebook, path)
