"""The tutorials on synthetic data. The fifth has test_tutorial_experiment.py."""

import json

import pytest

from tests import cohorts
from tests.notebooks import EXPERIMENT, NOTEBOOKS, execute, outputs, pictures, read
from tutorials.tutorial_data import prepare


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
