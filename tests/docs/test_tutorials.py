import itertools
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
from nbformat.v4 import new_code_cell

from tests import cohorts, oracle
from tests.notebooks import EXPERIMENT, NOTEBOOKS, execute, execute_on_cells, outputs, read
from tutorials.tutorial_data import prepare

RESULTS = Path(__file__).parents[2] / "docs/results.md"
CELLS = {"001.bmp": b"an image", "001.png": b"its mask"}


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", [path for path in NOTEBOOKS if path != EXPERIMENT], ids=lambda path: path.stem
)
def test_it_runs_and_was_saved_with_its_pictures(path):
    notebook = execute(read(path))
    assert pictures(notebook) == pictures(read(path)) > 0
    assert "ConsemaWarning" not in str(outputs(notebook))


@pytest.mark.parametrize("source", ["decathlon", "data/Task04_Hippocampus"])
def test_a_task_in_the_decathlons_layout_can_take_the_place_of_synthetic_data(
    source, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    task, listed = tmp_path / "data/Task04_Hippocampus", []
    for index, (image, truth) in enumerate(cohorts.pairs(3)):
        listed.append(
            {"image": f"imagesTr/h_{index}.nii.gz", "label": f"labelsTr/h_{index}.nii.gz"}
        )
        cohorts.save(task / listed[-1]["image"], image)
        cohorts.save(task / listed[-1]["label"], truth)
    properties = (
        "name description reference licence tensorImageSize modality labels numTraining numTest"
    )
    (task / "dataset.json").write_text(
        json.dumps({"training": listed, **dict.fromkeys(properties.split())})
    )
    assert prepare(source, tmp_path, predict=False) == [f"h_{index}.nii.gz" for index in range(3)]
    assert (cohorts.load(tmp_path / "truth/h_1.nii.gz") == (cohorts.pair(1)[1] > 0)).all()


def tables(notebook):
    shown = (output.get("data", {}) for output in outputs(notebook))
    return [data["text/markdown"] for data in shown if "text/markdown" in data]


def printed(notebook):
    return "".join(out.text for out in outputs(notebook) if out.get("name") == "stdout")


def rows(table):
    return [line.strip("| ").split(" | ") for line in table.splitlines()[2:]]


def test_the_results_page_has_the_saved_figures():
    notebook, page = read(EXPERIMENT), RESULTS.read_text("utf-8")
    assert [page.count(table) for table in tables(notebook)] == [1, 1]
    cases, dice = re.search(r"(\d+) cases\nMean Dice: (\S+)", printed(notebook)).groups()
    assert f"{cases} cases" in page
    assert f"Dice of {dice}" in page


@pytest.fixture
def archive(tmp_path):
    """Laid out as GitHub's archive of the data's repository is."""
    with zipfile.ZipFile(tmp_path / "master.zip", "w") as file:
        for name in ("README.rst", "Dataset 1.png", "Dataset 2/001.bmp"):
            file.writestr(f"segmentation_WBC-master/{name}", "something else")
        for name, content in CELLS.items():
            file.writestr(f"segmentation_WBC-master/Dataset 1/{name}", content)
    return tmp_path / "master.zip"


@pytest.fixture
def download(archive, tmp_path, monkeypatch):
    """Runs the notebook's own download on the archive, and returns the files that it left."""
    monkeypatch.chdir(tmp_path)
    (cell,) = (cell for cell in read(EXPERIMENT).cells if "urlopen(" in cell.source)
    source = re.sub(r'"https://.*"', repr(archive.as_uri()), cell.source)

    def run():
        names = {"Path": Path}
        exec(source, names)
        return {path.name: path.read_bytes() for path in names["folder"].iterdir()}

    return run


def test_the_cells_are_downloaded_once(download, archive):
    assert download() == CELLS
    assert list(Path("data").iterdir()) == [Path("data/wbc")]
    archive.unlink()
    assert download() == CELLS


def test_a_download_that_breaks_halfway_is_made_again(download, archive):
    whole = archive.read_bytes()
    archive.write_bytes(whole.replace(b"its mask", b"bad mask"))
    with pytest.raises(zipfile.BadZipFile):
        download()
    archive.write_bytes(whole)
    assert download() == CELLS


def study_by_scipy(levels, preds, truths):
    """The six settings' rows, from the margin at which each pixel joins its case's set."""
    # The same splits as study's, which shuffles the cases from the order of their names.
    by_name = sorted(range(len(preds)), key=str)
    for alpha, tau in itertools.product([0.1, 0.05], [0.9, 0.99, 0.999]):
        scores = np.array([oracle.score_of(*c, tau) for c in zip(levels, truths, strict=True)])
        rng, runs = np.random.default_rng(0), []
        for _ in range(36):
            calibrating, test = np.split(rng.permutation(by_name), 2)
            margin = oracle.quantile(scores[calibrating], alpha)
            grown = levels[test] <= margin
            covered = [oracle.covers(*c, tau) for c in zip(grown, truths[test], strict=True)]
            stretch = grown.sum(axis=(1, 2)) / preds[test].sum(axis=(1, 2))
            runs.append([np.mean(covered), stretch.mean(), margin])
        figures = zip(np.mean(runs, 0), np.std(runs, 0, ddof=1), (3, 2, 1), strict=True)
        yield [str(alpha), str(tau), *(f"{mean:.{n}f} ({sd:.{n}f})" for mean, sd, n in figures)]


def means(notebook):
    return [float(x.split()[0]) for table in tables(notebook) for row in rows(table) for x in row]


@pytest.mark.slow
def test_the_papers_experiment_runs_and_its_tables_are_scipys(real_data, tmp_path):
    if not (real_data / "wbc/Dataset 1").is_dir():
        pytest.skip("the white blood cells are absent: CONSEMA_DATA has no wbc/Dataset 1")
    notebook, saved, file = read(EXPERIMENT), read(EXPERIMENT), tmp_path / "arrays.npz"
    keep = f"np.savez({str(file)!r}, support_images, images, probabilities, truths)"
    notebook.cells.append(new_code_cell(keep))
    notebook = execute_on_cells(notebook, real_data / "wbc")
    support, images, probabilities, truths = np.load(file).values()

    assert len(support) == 24
    assert len({image.tobytes() for image in [*support, *images]}) == 24 + len(images)

    preds = probabilities >= 0.5
    grown = [*study_by_scipy(np.array([*map(oracle.distances, preds)]), preds, truths)]
    lowered = study_by_scipy(1 - probabilities.astype(float), preds, truths)
    first, second = map(rows, tables(notebook))
    assert [[*row[:2], *row[2::2]] for row in first] == grown
    assert [row[:4] for row in second] == [row[:4] for row in lowered]
    assert [row[4] for row in second] == [row[3] for row in grown]

    # Another processor rounds differently, which may move a few pixels.
    assert means(notebook) == pytest.approx(means(saved), rel=0.05)
    assert pictures(notebook) == pictures(saved) > 0
    assert "ConsemaWarning" not in str(outputs(notebook))
