import nibabel
import numpy as np
import pydicom
import pytest
from monai.transforms import LoadImage

from monai_consema import ConsemaError, ConsemaWarning, SaveConformalMasksd, calibrate
from monai_consema.data.labels import Label
from monai_consema.data.read_options import ReadOptions, ReadPlan
from monai_consema.dataset.discovery.scan_lookup import ImageFolder
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.manifest_rows import make_row
from tests import cohorts, oracle
from tests import structure_sets as rt
from tests.series import AFFINES, QUIRKS, item, slices_in, write_series

BOX = [rt.square(4, 5, 6, 7, z) for z in (3, 4, 5)]


def voxels(path, images, name="gtv", affine=None):
    label = Label(name, (), (name,))
    row = ImageFolder(images).added_to(make_row("case", path))
    case = load_case(row, ReadPlan(ReadOptions(labels=(label,))))
    runs_backwards = affine is not None and case.frame.affine[:3, 2] @ affine[:3, 2] < 0
    return case.pred.mask(label).dense()[..., :: -1 if runs_backwards else 1]


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    return write_series(tmp_path_factory.mktemp("series"))


@pytest.fixture
def read(series, tmp_path):
    return lambda gtv, **others: voxels(
        rt.write(tmp_path / "rs.dcm", {**others, "GTV": gtv}, series), series
    )


def test_the_real_files_give_their_reference_masks(real_data):
    folder, images = real_data / "rtstruct", real_data / "rtstruct/series"
    for path in (folder / "contours").iterdir():
        mask, name = folder / f"masks/{path.stem}.nii.gz", f"GTV_Mass_{path.stem[8:]}"
        assert np.array_equal(voxels(path, images / path.stem, name), cohorts.load(mask))
        for pair in ((path, mask), (mask, path)):
            assert [*calibrate([pair], alpha=0.5, tau=1).margins.values()] == [0]


@pytest.mark.parametrize("grid", AFFINES)
def test_nested_contours_keyholes_and_xor(grid, tmp_path):
    rings = [rt.square(2 + n, 2 + n, 14 - 2 * n, 13 - 2 * n, 2) for n in (0, 2, 4)]
    outer, inner = rt.square(2, 2, 9, 9, 3), rt.square(5, 5, 2, 3, 3)
    keyhole = np.vstack([outer, outer[:1], inner, inner[:1]])
    blob = np.c_[np.random.default_rng(0).uniform(0, 17, (9, 2)), [4] * 9]
    crossing = [rt.square(3, 3, 6, 6, 5), rt.square(6, 6, 6, 6, 5)]
    contours = [*rings, keyhole, blob, *(("CLOSEDPLANAR_XOR", own) for own in crossing)]
    expected = rt.inside([*rings, outer, inner, blob, *crossing], cohorts.SHAPE)
    images = write_series(tmp_path / "scans", AFFINES[grid])
    path = rt.write(tmp_path / "rs.dcm", {"gtv": contours}, images, AFFINES[grid])
    assert np.array_equal(voxels(path, images, affine=AFFINES[grid]), expected)

    other = nibabel.Nifti1Image(expected.astype(np.uint8), AFFINES[grid])
    other.as_reoriented([[2, -1], [0, 1], [1, -1]]).to_filename(tmp_path / "turned.nii")
    for pair in ((path, tmp_path / "turned.nii"), (tmp_path / "turned.nii", path)):
        assert calibrate([pair], alpha=0.5, tau=1).margins == {"gtv": 0}


def test_a_contour_through_the_centres_holds_them(read):
    expected = np.zeros(cohorts.SHAPE, bool)
    expected[4:10, 5:12, 3] = expected[15, 15, 3] = True
    assert np.array_equal(read([np.rint(BOX[0]), np.array([[15, 15, 3]])]), expected)
    expected |= rt.inside(BOX[1:], cohorts.SHAPE)
    assert np.array_equal(read([np.rint(BOX[0]), np.array([[15, 15, 3]]), *BOX[1:]]), expected)


def test_centres_are_known_through_rounded_decimals(tmp_path):
    affine = np.diag([0.977, 0.977, 2, 1])
    images, centres = write_series(tmp_path / "scans", affine), np.rint(BOX[0])
    rounded = (centres * affine.diagonal()[:3]).round(1) / affine.diagonal()[:3]
    path = rt.write(tmp_path / "rs.dcm", {"gtv": [rounded]}, images, affine)
    assert np.array_equal(voxels(path, images), rt.inside(BOX[:1], cohorts.SHAPE))


@pytest.mark.parametrize(
    ("rois", "message"),
    [
        ({"gtv-1": BOX, "GTV_1": BOX[:1]}, "joined with others of a like name"),
        ({"gtv 1": [("OPEN_PLANAR", BOX[0])]}, "only points or open contours"),
        ({"tumour": BOX}, "no ROI for the label gtv 1.*Passed over: tumour"),
    ],
)
def test_an_roi_that_may_not_be_the_one_meant_is_named(rois, message, series, tmp_path):
    with pytest.warns(ConsemaWarning, match=message):
        voxels(rt.write(tmp_path / "rs.dcm", rois, series), series, "gtv 1")


def test_what_a_folder_hides_is_said(calibrated, tmp_path):
    images = write_series(tmp_path / "export/ann")
    flags, sides = ("--images", tmp_path / "export", "--alpha", 0.5), ("auto", "export")
    rt.write(images / "RS.1.2.3.4.dcm", {"gtv": BOX}, images)
    rt.write(images / "RS0001", {"gtv": BOX}, images)
    mask = cohorts.save(tmp_path / "auto/ann.nii.gz", rt.inside(BOX, cohorts.SHAPE).astype("u1"))
    assert calibrated(*flags, folders=sides).margins == {"gtv": 0}
    assert "RS0001: is a DICOM mask, but is passed over" in calibrated.said.err

    mask.unlink()
    space = pydicom.dcmread(images / "000.dcm").FrameOfReferenceUID
    phase = write_series(tmp_path / "export/phase", FrameOfReferenceUID=space)
    rt.write(tmp_path / "auto/ann/RS.9.dcm", {"gtv": BOX}, phase)
    calibrated(*flags, folders=sides)
    assert "drawn on different series" in calibrated.said.err
    rt.write(tmp_path / "auto/ann/RS.9.dcm", {"gtv": BOX}, images)
    (images / "RS0001").rename(images / "RS.1.2.3.5.dcm")
    assert "is ambiguous" in calibrated.refused(*flags, folders=sides)


def test_points_open_contours_and_other_rois_are_never_rasterised(read, tmp_path, series):
    aslant = np.array([[0, 0, 0.5], [9, 0, 7], [9, 9, 3]])
    others = {"couch": [aslant], "isocentre": [("POINT", aslant[:1])]}
    found = read([*BOX, ("OPEN_PLANAR", rt.square(1, 1, 9, 9, 8))], **others)
    assert np.array_equal(found, rt.inside(BOX, cohorts.SHAPE))
    assert not read([], **others).any()
    path = rt.write(tmp_path / "a.dcm", {"gtv": BOX, "isocentre": others["isocentre"]}, series)
    assert calibrate([(path, cohorts.copy_of(path))], alpha=0.5, images=series).margins == {
        "gtv": 0
    }


@pytest.mark.parametrize(
    ("contours", "message"),
    [
        ([rt.square(4, 5, 6, 7, z) for z in (3, 3.5, 4)], "between the slices"),
        ([np.array([[0, 0, 1], [9, 0, 2], [9, 9, 3]])], "aslant"),
        ([rt.square(4, 5, 6, 7, z) for z in (1, 3, 5, 7)], "stripes"),
        ([rt.square(4, 5, 6, 7, z) for z in (0, 1, 3, 6, 8)], "stripes"),
        ([rt.square(2 * z, 5, 1, 1, z) for z in (1, 4, 7)], "stripes"),
        ([rt.square(4, 5, 6, 7, z) for z in (9, 10)], "beyond the slices"),
        ([rt.square(90, 5, 6, 7, 3)], "beyond the edge"),
        ([("CLOSED", BOX[0])], "unknown type"),
    ],
)
def test_what_would_be_misread_is_refused(contours, message, read):
    with pytest.raises(ConsemaError, match=f"rs.dcm: the ROI GTV .*{message}") as refusal:
        read(contours)
    assert str(refusal.value).count("rs.dcm") == 1


def test_an_error_about_an_roi_names_its_case_and_its_file_once(series, tmp_path):
    path = rt.write(tmp_path / "a.dcm", {"GTV": [rt.square(4, 5, 6, 7, 10)]}, series)
    with pytest.raises(ConsemaError) as refusal:
        calibrate([(path, cohorts.copy_of(path))], alpha=0.5, images=series)
    assert str(refusal.value).splitlines()[1] == (
        f"  a: {path}: the ROI GTV has contours beyond the slices of the series in {series}. "
        "Is the series whole, and the right one?"
    )


def test_warnings_about_the_rois_of_many_files_are_summarised(tmp_path):
    with_a_gap, pairs = [rt.square(4, 5, 6, 7, z) for z in (1, 2, 4, 5)], []
    for n, (pred, _) in enumerate(cohorts.pairs(6, values=(1,))):
        truth = rt.write(tmp_path / f"truth/c{n}.dcm", {"GTV": with_a_gap})
        pairs.append((cohorts.save(tmp_path / f"pred/c{n}.nii.gz", pred), truth))
    with pytest.warns(ConsemaWarning) as caught:
        calibrate(pairs, alpha=0.5)
    messages = [str(warning.message) for warning in caught]
    assert messages[0].startswith(f"{pairs[0][1]}: the ROI GTV lacks a contour on the slices 3,")
    assert messages[3] == "and 3 more for the same cause: c3.dcm, c4.dcm, c5.dcm"


@pytest.mark.parametrize(
    ("contours", "message"),
    [
        ([rt.square(4, 5, 6, 7, z) for z in (1, 2, 4, 5)], "a contour on the slices 3,"),
        ([rt.square(4, 5, 6, 7, z) for z in (1, 3)], "a contour on the slices 2,"),
        (
            [
                *(rt.square(1, 1, 3, 3, z) for z in range(6)),
                *(rt.square(9, 9, 3, 3, z) for z in (0, 2, 4)),
            ],
            "slices 1, 3,",
        ),
        ([rt.square(-9, 5, 12, 7, 3)], "cut off"),
        ([rt.square(4.5, 5.5, 0.9, 0.9, 3)], "none holds a voxel"),
    ],
)
def test_what_was_done_is_said(contours, message, read):
    with pytest.warns(ConsemaWarning, match=message):
        assert np.array_equal(read(contours), rt.inside(contours, cohorts.SHAPE))


def test_two_lesions_and_a_doubled_contour(read):
    apart = [rt.square(4, 5, 6, 7, z) for z in (0, 1, 6, 7)]
    assert np.array_equal(read(apart), rt.inside(apart, cohorts.SHAPE))
    with pytest.warns(ConsemaWarning, match="counts once"):
        assert np.array_equal(read([*BOX, BOX[1]]), rt.inside(BOX, cohorts.SHAPE))


def test_a_truth_is_never_cut_to_a_cropped_prediction(series, tmp_path):
    truth, mask = rt.write(tmp_path / "rs.dcm", {"gtv": BOX}, series), rt.inside(BOX, cohorts.SHAPE)
    image = nibabel.Nifti1Image(mask.astype(np.uint8), cohorts.AFFINE)
    far = rt.write(
        tmp_path / "far.dcm", {"gtv": [rt.square(3, 3, 2, 2, 3), rt.square(15, 3, 2, 2, 3)]}
    )
    image.slicer[2:8, 2:16, 1:8].to_filename(pred := tmp_path / "crop.nii")
    for path in (truth, far):
        with pytest.raises(ConsemaError, match="beyond the edge.*--images"):
            calibrate([(pred, path)], alpha=0.5)
    assert calibrate([(pred, truth)], alpha=0.5, images=series).margins == {"gtv": 2}


def test_a_grid_is_needed_and_has_to_be_that_of_the_scan(series, tmp_path):
    first = rt.write(tmp_path / "a.dcm", {"gtv": BOX}, series)
    second = rt.write(tmp_path / "b.dcm", {"gtv": BOX}, write_series(tmp_path / "other"))
    with pytest.raises(ConsemaError, match="no grid of its own"):
        calibrate([(first, cohorts.copy_of(first))], alpha=0.5)
    with pytest.raises(ConsemaError, match="different scans"):
        calibrate([(first, second)], alpha=0.5, images=series)
    with pytest.raises(ConsemaError, match="its source series"):
        calibrate([(second, cohorts.copy_of(second))], alpha=0.5, images=series)


@pytest.mark.parametrize("undefined_lengths", [False, True])
def test_a_short_file_never_passes_for_a_smaller_structure(undefined_lengths, series, tmp_path):
    path = rt.write(tmp_path / "a.dcm", {"gtv": BOX}, series, undefined_lengths=undefined_lengths)
    whole, other = path.read_bytes(), cohorts.save(tmp_path / "b.nii", np.ones(cohorts.SHAPE, "u1"))
    for length in range(140, len(whole), 13):
        path.write_bytes(whole[:length])
        with pytest.raises(ConsemaError, match="a.dcm"):
            calibrate([(other, path)], alpha=0.5, background=0)


def test_a_file_without_a_preamble(series, tmp_path):
    file = pydicom.dcmread(rt.write(tmp_path / "a.dcm", {"gtv": BOX}, series))
    file.preamble, file.file_meta = None, pydicom.dataset.FileMetaDataset()
    file.save_as(tmp_path / "a.dcm", implicit_vr=True)
    assert np.array_equal(voxels(tmp_path / "a.dcm", series), rt.inside(BOX, cohorts.SHAPE))


def test_from_a_clinics_export_to_its_import(cli, calibrated, tmp_path):
    """Files are named by UIDs and lie among the slices, and ROIs are spelled in several ways."""
    pairs, spellings = cohorts.pairs(9, values=(1,)), ["Parotid_L", "Lt Parotid", "parotid+L"]
    for n, (pred, truth) in enumerate(pairs):
        images = write_series(tmp_path / f"export/P{n}", patient=f"P{n}")
        auto = {"Parotid L": rt.squares(pred)}
        rt.write(tmp_path / f"auto/RS.9.{n}.dcm", auto, images)
        drawn = {spellings[n % 3]: rt.squares(truth), **({"Couch": BOX} if n % 3 else {})}
        rt.write(images / f"RS.1.2.{70 - n}.dcm", drawn, images)
    images, sides = ("--images", tmp_path / "export"), ("auto", "export")
    calibrated(*images, "--labels", "Parotid_L", "--alpha", 0.3, folders=sides)
    assert "with Lt Parotid and without" in calibrated.said.err
    found = calibrated(
        *images, "--labels", r"parotid=Parotid_L+Lt Parotid+parotid\+L", folders=sides
    )
    assert found.margins == {"parotid": oracle.margins(pairs, (1,))["1"]}
    assert "warning" not in calibrated.said.err

    cli("apply", tmp_path / "c.json", tmp_path / "auto", *images, "-o", tmp_path / "out")
    written = rt.read(tmp_path / "out/RS.9.4.dcm")["parotid conformal set"]
    expected = oracle.grow(pairs[4][0], found.margins["parotid"])
    assert np.array_equal(rt.inside(written, cohorts.SHAPE), expected)


def test_a_name_with_a_plus_is_not_taken_for_a_union_in_silence(series, tmp_path):
    path = rt.write(tmp_path / "a.dcm", {"Cord": BOX[:1], "Cord+3": BOX}, series)
    with pytest.warns(ConsemaWarning, match=r"write 'Cord\\\+3'"):
        calibrate([(path, cohorts.copy_of(path))], alpha=0.5, images=series, labels=["Cord+3"])


@pytest.fixture
def written(cli, tmp_path):
    """Applies a calibration to one mask, whose series is in ``scans/a``."""

    def run(pred, affine=cohorts.AFFINE, **options):
        calibration = calibrate(cohorts.pairs(9), spacing=cohorts.SPACING, **options)
        calibration.save(tmp_path / "c.json")
        cohorts.save(tmp_path / "new/a.nii.gz", pred, affine)
        flags = "--format", "rtstruct", "--images", tmp_path / "scans", "-o", tmp_path / "out"
        cli("apply", tmp_path / "c.json", tmp_path / "new", *flags)
        return calibration, tmp_path / "out/a.dcm"

    return run


@pytest.mark.parametrize("kind", [*AFFINES, "enhanced", "latin 1", "anonymised"])
def test_every_voxel_survives_writing(kind, written, tmp_path):
    affine, pred = AFFINES.get(kind, cohorts.AFFINE), rt.awkward_mask()
    QUIRKS.get(kind, lambda folder: write_series(folder, affine))(tmp_path / "scans/a")
    calibration, path = written(
        pred, affine, labels={"täil": [1], "none": [2]}, side="both", tau=0.3
    )
    found, margin = rt.read(path, affine), calibration.margins["täil"]
    assert found["none conformal set"] == []
    for name, expected in [
        ("täil prediction", pred),
        ("täil conformal set", oracle.grow(pred, margin)),
        ("täil core", oracle.erode(pred, margin)),
    ]:
        assert np.array_equal(rt.inside(found[name], pred.shape, np.logical_or), expected)
        assert np.array_equal(voxels(path, tmp_path / "scans", name, affine), expected)


def test_the_file_says_what_it_is_within_dicoms_limits(written, tmp_path):
    pred = (np.random.default_rng(0).random((90, 90, 2)) < 0.8).astype(np.uint8)
    images = write_series(tmp_path / "scans/a", data=pred)
    labels = {"ö" * 40 + side: [value] for value, side in enumerate("LR", start=1)}
    calibration, path = written(pred, labels=labels, background=0)
    file = pydicom.dcmread(path)
    assert (file.Modality, file.ApprovalStatus, file.PatientID) == (
        "RTSTRUCT",
        "UNAPPROVED",
        "synthetic",
    )
    assert calibration.guarantee in file.StructureSetDescription
    names = [roi.ROIName for roi in file.StructureSetROISequence]
    assert len(set(names)) == 4
    assert max(len(name.encode()) for name in names) <= 64
    assert {roi.ROIGenerationAlgorithm for roi in file.StructureSetROISequence} == {"AUTOMATIC"}
    assert "at least 90%" in file.StructureSetROISequence[1].ROIDescription
    assert len({tuple(roi.ROIDisplayColor) for roi in file.ROIContourSequence}) == 4

    heights = {
        s.SOPInstanceUID: s.ImagePositionPatient[2] for s in map(pydicom.dcmread, images.iterdir())
    }
    for contour in file.ROIContourSequence[0].ContourSequence:
        assert len(contour.get_item("ContourData").value) < 65534
        assert (
            contour.ContourData[2]
            == heights[contour.ContourImageSequence[0].ReferencedSOPInstanceUID]
        )
    assert np.array_equal(rt.inside(rt.read(path)[names[0]], pred.shape), pred)


def test_the_overlays_saver_writes_one_too(tmp_path):
    pred = cohorts.pair(0)[0]
    write_series(tmp_path / "scans/a")
    tensor = LoadImage(ensure_channel_first=True)(cohorts.save(tmp_path / "a.nii.gz", pred))
    calibration, options = (
        calibrate(cohorts.pairs(9)),
        {"format": "rtstruct", "images": tmp_path / "scans"},
    )
    SaveConformalMasksd("pred", calibration, output_dir=tmp_path / "out", **options)(
        {"pred": tensor}
    )
    found = rt.inside(rt.read(tmp_path / "out/a.dcm")["label 2 conformal set"], pred.shape)
    assert np.array_equal(found, oracle.grow(pred == 2, calibration.margins["2"]))


def on_two_series(path, contours, ct, pet, drawn_on):
    """Lists both series with their images. The contours name images of the series ``drawn_on``."""
    file = pydicom.dcmread(rt.write(path, {"gtv": contours}, ct))
    named = {
        folder: [item(ReferencedSOPInstanceUID=image.SOPInstanceUID) for image in slices_in(folder)]
        for folder in (pet, ct)
    }
    study = file.ReferencedFrameOfReferenceSequence[0].RTReferencedStudySequence[0]
    study.RTReferencedSeriesSequence = [
        item(SeriesInstanceUID=slices_in(folder)[0].SeriesInstanceUID, ContourImageSequence=images)
        for folder, images in named.items()
    ]
    drawn = file.ROIContourSequence[0].ContourSequence
    for contour, folder in zip(drawn, drawn_on, strict=False):
        contour.ContourImageSequence = named[folder][:1]
    file.save_as(path)
    return path


def ct_and_pet(folder, names=("ct", "pet")):
    ct = write_series(folder / names[0])
    space, coarse = slices_in(ct)[0].FrameOfReferenceUID, cohorts.AFFINE @ np.diag([2, 2, 1, 1])
    data = np.zeros((11, 9, 10))
    return ct, write_series(folder / names[1], coarse, data, FrameOfReferenceUID=space)


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_of_two_listed_series_the_one_that_the_contours_name_counts(names, tmp_path):
    ct, pet = ct_and_pet(tmp_path / "export", names)
    path = on_two_series(tmp_path / "rs.dcm", BOX, ct, pet, [ct] * 3)
    assert np.array_equal(voxels(path, tmp_path / "export"), rt.inside(BOX, cohorts.SHAPE))
    on_two_series(path, BOX, ct, pet, [pet] * 3)
    assert voxels(path, tmp_path / "export").shape == (11, 9, 10)


def without_uids(folder, *keywords):
    for path in folder.iterdir():
        image = pydicom.dcmread(path)
        image.update(dict.fromkeys(keywords, ""))
        image.save_as(path)
    return folder


def test_blank_uids_do_not_give_a_case_another_patients_series(tmp_path):
    coarse = cohorts.AFFINE @ np.diag([2, 2, 1, 1])
    for name, affine in [("ann", coarse), ("bob", cohorts.AFFINE)]:
        images = write_series(tmp_path / "export" / name, affine, patient=name)
        without_uids(images, "SeriesInstanceUID", "SOPInstanceUID")
    path = rt.write(tmp_path / "rs.dcm", {"gtv": BOX}, images)
    assert np.array_equal(voxels(path, tmp_path / "export"), rt.inside(BOX, cohorts.SHAPE))


def test_numbers_in_any_spelling_that_dicom_allows(series, tmp_path):
    file = pydicom.dcmread(path := rt.write(tmp_path / "rs.dcm", {"gtv": BOX}, series))
    contours = file.ROIContourSequence[0].ContourSequence
    for contour, spelling in zip(contours, ["+.3f", ".5E", "09.3f"], strict=True):
        contour.ContourData = [format(number, spelling) for number in contour.ContourData]
    file.save_as(path)
    assert np.array_equal(voxels(path, series), rt.inside(BOX, cohorts.SHAPE))
    path.write_bytes(path.read_bytes().replace(b".600\\", b",600\\"))
    with pytest.raises(ConsemaError, match="rs.dcm: cannot be read"):
        voxels(path, series)


def test_a_series_is_never_picked_by_chance(tmp_path):
    ct, pet = ct_and_pet(tmp_path / "export")
    for drawn_on in ([], [ct, pet]):
        path = on_two_series(tmp_path / "rs.dcm", BOX, ct, pet, drawn_on)
        with pytest.raises(ConsemaError, match="rs.dcm: is ambiguous.*Keep only"):
            voxels(path, tmp_path / "export")
        assert np.array_equal(voxels(path, ct), rt.inside(BOX, cohorts.SHAPE))


@pytest.mark.parametrize("uid", ["", "1.2.3"])
def test_series_whose_uids_are_all_alike_go_by_their_patients(uid, tmp_path):
    coarse = cohorts.AFFINE @ np.diag([2, 2, 1, 1])
    for name, affine in [("ann", coarse), ("bob", cohorts.AFFINE)]:
        uids = {"SeriesInstanceUID": uid, "FrameOfReferenceUID": uid}
        images = write_series(tmp_path / "export" / name, affine, patient=name, **uids)
    path = rt.write(tmp_path / "rs.dcm", {"gtv": BOX}, images)
    assert np.array_equal(voxels(path, tmp_path / "export"), rt.inside(BOX, cohorts.SHAPE))
