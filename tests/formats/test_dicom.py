"""DICOM-SEG as highdicom writes it, and ours on series that are not quite right."""

from pathlib import Path

import highdicom
import numpy as np
import pydicom
import pytest
from monai.transforms import LoadImage
from pydicom.sr.codedict import codes

from monai_consema import ConformalDilation, ConsemaError, ConsemaWarning, calibrate
from tests import cohorts, oracle
from tests.formats.test_rtstruct import voxels
from tests.series import QUIRKS, RUSSIAN, code, slices_in, write_series

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:(highdicom|pydicom)")

PRED, TRUTH = cohorts.pair(5, values=(1,))
SCORE = oracle.score(PRED, TRUTH, tau=1)
SIDES = {"L": "7771000", "R": "24028007"}
BLANK = dict.fromkeys(["PatientName", "PatientBirthDate", "PatientSex", "AccessionNumber"])
BLANK |= dict.fromkeys(["StudyID", "StudyDate", "StudyTime"])


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scan(shape=cohorts.SHAPE, affine=cohorts.AFFINE, folder="scans", **tags):
    return slices_in(write_series(Path(folder), affine, np.zeros(shape), **BLANK, **tags))


def segmentation(path, images, masks, kind="BINARY", change=None, **more):
    """``masks``: pairs of a name and an array."""
    described = [
        highdicom.seg.SegmentDescription(number, name, codes.SCT.Organ, codes.SCT.Organ, "MANUAL")
        for number, (name, _) in enumerate(masks, start=1)
    ]
    pixels, uid = np.stack([mask.T for _, mask in masks], axis=-1), highdicom.UID
    result = highdicom.seg.Segmentation(
        images, pixels, kind, described, uid(), 2, uid(), 1, *"abcd", **more
    )
    if change:
        change(result)
    result.save_as(path)
    return Path(path)


def margins(pred, truth, **options):
    pair = [
        cohorts.save(Path(f"{name}.nii.gz"), side) if isinstance(side, np.ndarray) else side
        for name, side in zip("ab", (pred, truth), strict=True)
    ]
    return calibrate([pair], alpha=0.5, tau=1, images="scans", **options).margins


@pytest.mark.parametrize("slices", [slice(1, 3), slice(1, 2)], ids=["two slices", "one slice"])
@pytest.mark.parametrize("stated", ["SpacingBetweenSlices", "SliceThickness"])
def test_a_truth_on_thicker_slices_is_not_read_as_stripes(stated, slices):
    def only_that(result):
        measures = result.SharedFunctionalGroupsSequence[0].PixelMeasuresSequence[0]
        del measures.SpacingBetweenSlices, measures.SliceThickness
        setattr(measures, stated, 5)

    thick = np.zeros((22, 18, 5), np.uint8)
    thick[2:5, 2:5, slices] = 1
    images = scan(thick.shape, cohorts.AFFINE @ np.diag([1, 1, 2, 1]))
    with pytest.raises(ConsemaError, match="y.dcm: its slices are 5 mm"):
        margins(PRED, segmentation("y.dcm", images, [("a", thick)], change=only_that))


def test_slices_that_overlap_are_not_taken_for_thick_ones():
    images = scan(SliceThickness=5, SpacingBetweenSlices=5)
    path = segmentation("y.dcm", images, [("a", TRUTH)])
    assert margins(PRED, path) == {"a": SCORE}
    assert margins(path, cohorts.copy_of(path)) == {"a": 0}
    lone = TRUTH * (np.arange(10) == 3)
    with pytest.warns(ConsemaWarning, match="y.dcm: its slices are 5 mm.* read as one slice"):
        found = margins(PRED, segmentation("y.dcm", images, [("a", lone)]))
    assert found == {"a": oracle.score(PRED, lone, tau=1)}


def test_thin_frames_may_lie_far_apart():
    truth = np.zeros_like(TRUTH)
    truth[4:8, 4:8, 1] = truth[4:8, 4:8, 4] = truth[10:14, 4:8, 7] = 1
    path = segmentation("y.dcm", scan(), [("a", truth)])
    assert margins(PRED, path) == {"a": oracle.score(PRED, truth, tau=1)}


@pytest.mark.parametrize(("step", "kind"), [(2, "BINARY"), (3, "FRACTIONAL"), (2, "LABELMAP")])
def test_a_segment_that_skips_slices_is_named(step, kind):
    truth = np.zeros_like(TRUTH)
    truth[4:8, 4:8, 1:8:step] = 1
    path = segmentation("y.dcm", scan(), [("a", truth)], kind)
    with pytest.warns(ConsemaWarning, match="y.dcm: the segment a is on only . of the 7 slices"):
        assert margins(PRED, path) == {"a": oracle.score(PRED, truth, tau=1)}


def test_a_series_of_one_image():
    pred, truth = PRED[..., 3:4], TRUTH[..., 3:4]
    images, expected = scan(pred.shape), {"a": oracle.score(pred, truth, tau=1)}
    assert margins(segmentation("p.dcm", images, [("a", pred)]), truth) == expected
    assert margins(pred, segmentation("y.dcm", images, [("a", truth)])) == expected


def test_fractions_are_probabilities_whatever_the_order_of_the_segments():
    soft = np.float32(1 - 10 * np.minimum(oracle.distances(PRED), 25) / 255)
    images, other = scan(), np.flip(soft, 0)
    for masks in ([("a", soft)], [("b", other), ("a", soft)]):
        path = segmentation("p.dcm", images, masks, "FRACTIONAL")
        found = margins(path, TRUTH, family="threshold", labels={"a": [1]})
        assert found == {"a": pytest.approx(10 * SCORE / 255, abs=1e-6)}


def test_no_threshold_empties_a_truth_without_a_word():
    def as_ones(result):
        result.PixelData = (np.frombuffer(result.PixelData, np.uint8) > 0).tobytes()

    path = segmentation("y.dcm", scan(), [("a", TRUTH)], "FRACTIONAL", as_ones)
    with pytest.warns(ConsemaWarning, match="y.dcm: holds only 0 and 1"):
        assert margins(PRED, path, threshold=0.5) == {"a": SCORE}
    with pytest.warns(ConsemaWarning, match="none of its values reaches the threshold"):
        calibrate([(PRED, TRUTH), (PRED, 0.3 * TRUTH)], alpha=0.5, threshold=0.5)


@pytest.mark.parametrize("padding", [None, 0, 5])
def test_the_background_of_a_label_map_is_no_structure(padding):
    def padded(result):
        result.pop("PixelPaddingValue", None)
        if padding is not None:
            result.add_new("PixelPaddingValue", "US", padding)

    path = segmentation("y.dcm", scan(), [("a", TRUTH)], "LABELMAP", padded)
    assert margins(PRED, path) == {"a": SCORE}


def test_sides_that_share_a_name_are_told_apart_by_their_codes(cli):
    def coded(*sides):
        def change(result):
            for segment, side in zip(result.SegmentSequence, sides, strict=True):
                modifiers = {
                    "SegmentedPropertyTypeModifierCodeSequence": [
                        code(SIDES[side[0].upper()], "SCT", side)
                    ]
                }
                segment.SegmentedPropertyTypeCodeSequence = [
                    code("2", "99X", "Kidney", **modifiers)
                ]

        return change

    images, (pred, truth) = scan(), cohorts.pair(5)
    left, right = oracle.margins([(pred, truth)], alpha=0.5, tau=1).values()
    masks = [[("Kidney", side == value) for value in (1, 2)] for side in (pred, truth)]
    pair = (
        segmentation("p.dcm", images, masks[0], change=coded("Left", "Right")),
        segmentation("y.dcm", images, masks[1][::-1], change=coded("right side", "links")),
    )
    assert margins(*pair) == {"Kidney Left": left, "Kidney Right": right}
    assert margins(*pair, labels=["Kidney"]) == {"Kidney": max(left, right)}
    plain = segmentation("plain.dcm", images, [("Kidney", truth > 0)])
    assert margins(pair[0], plain) == {"Kidney": max(left, right)}
    calibrate([pair], alpha=0.5, tau=1, images="scans").save("c.json")
    lone = segmentation("l.dcm", images, masks[0][:1], change=coded("Left"))
    assert list(margins(lone, cohorts.copy_of(lone))) == ["Kidney"]
    cli("apply", "c.json", lone, "--images", "scans", "-o", "out", "--format", "nifti")
    assert np.array_equal(cohorts.load("out/l/Kidney Left.nii.gz"), oracle.grow(pred == 1, left))
    assert not cohorts.load("out/l/Kidney Right.nii.gz").any()


def test_a_segmentation_that_monai_loads_without_its_empty_slices_is_no_whole_image():
    grow = ConformalDilation(calibrate([(PRED, TRUTH)], alpha=0.5))
    # ITK misreads frames of single bits that do not fill their bytes.
    pred = np.pad(PRED, [(0, 2), (0, 0), (0, 0)])
    load, images = LoadImage(ensure_channel_first=True), scan(pred.shape, SliceThickness=2.5)
    with pytest.warns(ConsemaWarning, match="cut off"):
        grow(load(segmentation("one.dcm", images, [("a", pred)])))
    with pytest.raises(ConsemaError, match="two.dcm: .* leaves slices out"):
        grow(load(segmentation("two.dcm", images, [("a", pred + np.roll(pred, 5, 2))])))


def written(cli, calibration, *inputs):
    calibration.save("c.json")
    cohorts.save(Path("new/a.nii.gz"), cohorts.pair(5)[0])
    cli("apply", "c.json", *inputs, "-o", "out", "--format", "dicom", "--images", "scans")
    return pydicom.dcmread("out/a.dcm")


@pytest.mark.parametrize("quirk", QUIRKS)
def test_ours_states_the_true_grid_and_only_valid_values(quirk, cli):
    QUIRKS[quirk](Path("scans/a"))
    result = written(cli, calibrate(cohorts.pairs(9)), "new")
    measures = result.SharedFunctionalGroupsSequence[0].PixelMeasuresSequence[0]
    assert (measures.SpacingBetweenSlices, measures.SliceThickness) == (2.5, 2.5)
    assert not any([result.PatientBirthDate, result.PatientSex, result.StudyDate, result.StudyID])
    assert result.PatientID == "synthetic"
    meanings = [item.CodeMeaning for item in result.get("ProcedureCodeSequence", ())]
    assert meanings == {"latin 1": ["Schädel"], "cyrillic": [RUSSIAN]}.get(quirk, [])
    assert result.PatientName == ("Synthétique^Zoë" if quirk == "latin 1" else "")


@pytest.mark.parametrize("long", [False, True])
def test_a_description_is_about_its_own_label_and_group(long, cli):
    pairs = cohorts.pairs(40)
    for _, truth in pairs[20:27]:
        truth[20:, 16:, 9] = 2
    options = {"found_lesions": True, "groups": ["a"] * 20 + ["b\x1b[2J\nc"] * 20, "alpha": 0.3}
    if long:
        options |= {"side": "both", "family": "scaled", "per_lesion": True, "joint": True}
        options |= {"delta": 0.3, "min_lesion": 1, "review": 0.05, "doubt": [*range(20)] * 2}
    calibration = calibrate(pairs, spacing=cohorts.SPACING, **options)
    write_series(Path("scans/a"))
    Path("t.csv").write_text('pred,g,d\nnew/a.nii.gz,"' + calibration.groups[1] + '",0')
    result = written(cli, calibration, "--cases", "t.csv", "--group", "g", *["--doubt", "d"] * long)
    texts = {item.SegmentLabel: item.SegmentDescription for item in result.SegmentSequence}
    for label, missed in [(1, 0), (2, 7)]:
        text = texts[f"label {label} conformal set"]
        assert text.count("lesions, in") == text.count(f"lesions, in {missed} of") == 1
        assert text.isprintable()
        assert len(text) <= 1024
        assert text.startswith("See the calibration" if long else "For a new case")


@pytest.mark.parametrize("shape", [(22, 18, 10), (7, 5, 9), (16, 8, 1)])
@pytest.mark.parametrize("values", [(1, 2), (2,), ()], ids=["both", "one", "empty"])
def test_our_frames_are_those_that_highdicom_makes_of_whole_segments(shape, values, cli):
    images, pred = scan(shape, folder="scans/a"), np.zeros(shape, np.uint8)
    for value in values:
        pred[value : 2 * value, 2:4, (3 * value) % shape[2]] = value
    calibration = calibrate([(pred * 0 + 1 + np.indices(shape)[0] % 2,) * 2], alpha=0.5)
    calibration.save("c.json")
    cohorts.save(Path("new/a.nii.gz"), pred)
    cli("apply", "c.json", "new", "-o", "out", "--format", "dicom", "--images", "scans")
    # Where nothing is drawn, only the first label's two segments get their empty frames.
    masks = [("a", pred == value) for value in (1, 1, 2, 2)][: 4 if values else 2]
    ours, theirs = map(pydicom.dcmread, ("out/a.dcm", segmentation("b.dcm", images, masks)))
    assert np.array_equal(ours.pixel_array, theirs.pixel_array)
    for name in ("PerFrameFunctionalGroupsSequence", "NumberOfFrames", "SegmentsOverlap"):
        assert ours[name] == theirs[name]
    assert len(ours.SegmentSequence) == 4


@pytest.mark.parametrize("spacing", [7.5, 2.5])
def test_thick_frames_are_refused_even_on_their_own_source(spacing):
    def stated(result):
        measures = result.SharedFunctionalGroupsSequence[0].PixelMeasuresSequence[0]
        measures.SliceThickness, measures.SpacingBetweenSlices = 7.5, spacing

    images, thick = scan(), np.zeros((22, 18, 3), np.uint8)
    thick[2:5, 2:5, 1:] = 1
    places = [
        highdicom.PlanePositionSequence("PATIENT", image.ImagePositionPatient)
        for image in images[1::3]
    ]
    path = segmentation("y.dcm", images, [("a", thick)], change=stated, plane_positions=places)
    for pair in ((PRED, path), (path, TRUTH)):
        with pytest.raises(ConsemaError, match="y.dcm: its slices are 7.5 mm"):
            margins(*pair)


@pytest.mark.parametrize("syntax", ["ImplicitVRLittleEndian", "DeflatedExplicitVRLittleEndian"])
def test_frames_that_begin_inside_a_byte_and_a_file_that_is_cut_short(syntax):
    def recoded(result):
        result.file_meta.TransferSyntaxUID = getattr(pydicom.uid, syntax)

    masks = np.random.default_rng(0).random((2, 31, 29, 10)) < 0.3
    masks[1, :, :9] = masks[1, :, 17:] = masks[1, ..., 4] = False
    images = scan(masks.shape[1:])
    path = segmentation("p.dcm", images, [*zip("ab", masks, strict=True)], change=recoded)
    for name, mask in zip("ab", masks, strict=True):
        assert np.array_equal(voxels(path, "scans", name), mask)
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(ConsemaError, match="p.dcm: cannot be read"):
        voxels(path, "scans", "b")


@pytest.mark.parametrize("format", ["dicom", "rtstruct"])
@pytest.mark.parametrize(
    ("tags", "cause"),
    [
        ({"StudyInstanceUID": ""}, "has no StudyInstanceUID"),
        ({"SeriesInstanceUID": "", "SOPInstanceUID": ""}, "SeriesInstanceUID and no SOPInst"),
        ({"FrameOfReferenceUID": ""}, "has no FrameOfReferenceUID"),
        ({"SOPInstanceUID": "1.2.3"}, "the same SOPInstanceUID"),
    ],
)
def test_no_file_is_written_that_could_not_be_linked_to_its_series(tags, cause, format, cli):
    for path in write_series(Path("scans/a")).iterdir():
        image = pydicom.dcmread(path)
        image.update(tags)
        image.save_as(path)
    calibrate([(PRED, TRUTH)], alpha=0.5).save("c.json")
    cohorts.save(Path("new/a.nii.gz"), PRED)
    applying = "apply", "c.json", "new", "--images", "scans", "--format"
    assert cause in cli(*applying, format, "-o", "out", code=2).err
    assert not Path("out/a.dcm").exists()
    cli(*applying, "nifti", "-o", "other")
