import copy
import json
import math
import random
from pathlib import Path

import numpy as np
import pytest

from monai_consema import Calibration, ConsemaError, ConsemaWarning, calibrate
from monai_consema.calibration.file_schema import FORMAT_VERSION
from tests import cohorts, oracle
from tests.variants import VARIANTS, variant_pairs

SAMPLES = Path(__file__).parents[1] / "samples"
SAMPLE = SAMPLES / "calibration_v1.json"


@pytest.mark.parametrize("name", VARIANTS)
def test_every_variant_survives_saving(name, tmp_path):
    calibration = calibrate(variant_pairs(name), **VARIANTS[name])
    calibration.save(tmp_path / "c.json")
    assert Calibration.load(tmp_path / "c.json") == calibration


def test_there_is_a_sample_of_every_format_version():
    versions = {json.loads(path.read_text())["format_version"] for path in SAMPLES.glob("*.json")}
    assert versions == set(range(1, FORMAT_VERSION + 1))


def test_version_1_opens_whole():
    calibration = Calibration.load(SAMPLE)
    assert calibration.margins == {"1": 4, "whole": 5}
    assert calibration.labels == {"1": (1,), "whole": (1, 2)}
    assert (calibration.alpha, calibration.tau, calibration.element) == (0.2, 0.9, "cross")
    assert (calibration.unit, calibration.ndim, calibration.cases) == ("voxels", 3, 12)
    assert calibration.spacing_range == (cohorts.SPACING, cohorts.SPACING)


@pytest.mark.parametrize(
    "sample", sorted(SAMPLES.glob("*_v[123]*.json")), ids=lambda path: path.name
)
def test_nothing_of_a_sample_is_lost(sample, tmp_path):
    Calibration.load(sample).save(tmp_path / "c.json")
    before, after = (json.loads(path.read_text()) for path in (sample, tmp_path / "c.json"))
    del before["guarantee"], before["format_version"]
    assert {key: after[key] for key in before} == before


def test_the_file_is_strict_json_without_names(cohort, tmp_path):
    cohorts.save(cohort[0] / "case00.nii.gz", np.zeros(cohorts.SHAPE, np.uint8))
    with pytest.warns(ConsemaWarning, match="infinite"):
        calibration = calibrate(zip(*(sorted(folder.iterdir()) for folder in cohort), strict=True))
    calibration.save(tmp_path / "c.json")
    text = (tmp_path / "c.json").read_text()
    assert json.loads(text, parse_constant=pytest.fail)["labels"][0]["margin"] == "inf"
    assert "case00" not in text
    assert tmp_path.name not in text
    assert Calibration.load(tmp_path / "c.json").margins["1"] == math.inf


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_an_editor_opens(encoding, tmp_path):
    text = json.dumps(json.loads(SAMPLE.read_text()), sort_keys=True)
    (tmp_path / "c.json").write_text(text, encoding)
    assert Calibration.load(tmp_path / "c.json") == Calibration.load(SAMPLE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 99', "newer.*Upgrade"),
        ('"format_version": 1', '"version": 1', "not a calibration file"),
        ('"margin": 4', '"margin": 3', "does not follow from its scores"),
        ('"alpha": 0.2', '"alpha": 0.01', "does not follow from its scores"),
        ('"alpha": 0.2', '"alpha": NaN', "NaN is not allowed"),
        ('"alpha": 0.2', '"alpha": 0.2, "alpha": 0.3', "stands twice"),
        ('"alpha": 0.2', '"alpha": 0.2, "beta": 1', "unknown field `beta`"),
        ('"unit": "voxels"', '"unit": "mm"', "unit"),
        ('"name": "whole"', '"name": "../whole"', "file name"),
        ('"name": "whole"', '"name": "1"', "two labels"),
    ],
)
def test_an_edited_file_is_refused(old, new, message, tmp_path):
    assert old in SAMPLE.read_text()
    (tmp_path / "c.json").write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(ConsemaError, match=f"c.json: .*{message}"):
        Calibration.load(tmp_path / "c.json")


def places(value):
    keys = (
        value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    )
    for key in keys:
        yield value, key
        yield from places(value[key])


@pytest.mark.parametrize("sample", sorted(SAMPLES.glob("*.json")), ids=lambda path: path.name)
def test_fuzzed_files_load_soundly_or_raise_our_error(sample, tmp_path):
    rng, original = random.Random(0), json.loads(sample.read_text())
    junk = [
        None,
        True,
        -1,
        0,
        2,
        0.5,
        1e308,
        1e-320,
        10**400,
        "",
        "inf",
        "\ud800",
        "ball",
        [],
        {},
        [[1]],
    ]
    refused = 0
    for _ in range(600):
        document = copy.deepcopy(original)
        container, key = rng.choice(list(places(document)))
        container[key] = rng.choice(junk)
        if rng.random() < 0.15:
            del container[key]
        raw = bytearray(json.dumps(document).encode())
        if rng.random() < 0.15:
            raw[rng.randrange(len(raw)) :] = rng.choice([b"", b"\xff", b"[" * 100_000])
        (tmp_path / "c.json").write_bytes(raw)
        try:
            loaded = Calibration.load(tmp_path / "c.json")
        except ConsemaError:
            refused += 1
        else:
            loaded.save(tmp_path / "again.json")
            assert Calibration.load(tmp_path / "again.json") == loaded
    assert 400 < refused < 600


def test_version_2_opens_whole():
    calibration = Calibration.load(SAMPLES / "calibration_v2.json")
    assert [label.text for label in calibration.calibrated_labels] == ["1 (head)", "2 (tail)"]
    assert (calibration.ignore, calibration.grids.lengths) == ((9,), (22, 22))


def test_version_3_opens_whole():
    calibration = Calibration.load(SAMPLES / "calibration_v3.json")
    assert (calibration.folds, calibration.sent_to_review) == (("1",), 2)
    assert len(calibration.entries[0].reference.volumes) == 12


def test_version_4_is_written_as_it_was_read(tmp_path):
    Calibration.load(SAMPLES / "calibration_v4.json").save(tmp_path / "c.json")
    assert (tmp_path / "c.json").read_text() == (SAMPLES / "calibration_v4.json").read_text()


def test_version_2_gives_the_masks_that_it_gave(cli, cohort, tmp_path):
    sample = SAMPLES / "calibration_v2.json"
    cli("apply", sample, cohort[0], "-o", tmp_path / "out")
    stored = json.loads(sample.read_text())
    element, margin = stored["family"]["element"], stored["labels"][1]["margin"]
    expected = oracle.grow(cohorts.pair(3)[0] == 2, margin, element, cohorts.SPACING)
    assert np.array_equal(cohorts.load(tmp_path / "out/case03/2.nii.gz"), expected)


def test_version_1_gives_the_masks_that_it_gave(cli, cohort, tmp_path):
    assert "warning" not in cli("apply", SAMPLE, cohort[0], "-o", tmp_path / "out").err
    written = cohorts.load(tmp_path / "out/case03/whole.nii.gz")
    assert np.array_equal(written, oracle.grow(cohorts.pair(3)[0], 5))


@pytest.mark.parametrize("edit", [{"margin": 0}, {"margin": 50}, {"alpha": 0.2}, {"risk": False}])
def test_an_edit_is_refused_under_risk_too(edit, tmp_path):
    calibrate(map(cohorts.line_pair, range(10, 39)), risk=True).save(tmp_path / "c.json")
    document = json.loads((tmp_path / "c.json").read_text())
    (document["labels"][0] if "margin" in edit else document).update(edit)
    (tmp_path / "c.json").write_text(json.dumps(document))
    with pytest.raises(ConsemaError, match="c.json: .*(edited|whole voxels)"):
        Calibration.load(tmp_path / "c.json")
