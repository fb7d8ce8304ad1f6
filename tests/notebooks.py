"""Running the tutorials. As a program, it saves all or the named ones with their new outputs."""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "tutorials"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
EXPERIMENT = FOLDER / "5_the_papers_experiment.ipynb"


def read(path):
    return nbformat.read(path, as_version=4)


def execute(notebook, folder=FOLDER):
    resources = {"metadata": {"path": folder}}
    return NotebookClient(notebook, timeout=600, record_timing=False, resources=resources).execute()


def execute_on_cells(notebook, cells):
    """With no other file of ours beside it, as in Colab, and with its download in place."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "data").mkdir()
        Path(folder, "data/wbc").symlink_to(cells.absolute())
        return execute(notebook, folder)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


if __name__ == "__main__":
    cells = Path(os.environ.get("CONSEMA_DATA", FOLDER.parents[1] / "shared/data"), "wbc")
    for path in [FOLDER / Path(name).name for name in sys.argv[1:]] or NOTEBOOKS:
        if path != EXPERIMENT:
            notebook = execute(read(path))
        elif (cells / "Dataset 1").is_dir():
            notebook = execute_on_cells(read(path), cells)
        else:
            print(f"{path.name} is left as it was: CONSEMA_DATA has no wbc/Dataset 1")
            continue
        for cell in notebook.cells:
            if cell.cell_type == "code":
                # Other libraries' warnings hold the paths of the machine that ran them.
                cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        nbformat.write(notebook, path)
