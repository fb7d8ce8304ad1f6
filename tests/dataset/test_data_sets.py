"""Data sets as they are downloaded, and as tools write them. All of the data is synthetic."""

import gzip
import struct
import zipfile

import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
from monai.transforms import LoadImage
from PIL import Image, ImageFilter
from scipy import ndimage

from monai_consema import ConformalDilation, ConsemaError, calibrate
from tests import cohorts, oracle
from tests.cohorts import AFFINE, save

PAIRS = cohorts.pairs(10)
MARGINS = oracle.margins(PAIRS)
BY_NAME = {"liver": MARGINS["1"], "spleen": MARGINS["2"]}
SCAN = (
    ndimage.gaussian_filter(np.random.default_rng(0).normal(size=cohorts.SHAPE), 1) * 900
).astype(np.int16)

#: A case's prediction, its truth, and the scans that lie beside that.
DOWNLOADS = {
    "KiTS": ("prediction_{:05d}", "case_{0:05d}/segmentation", ["case_{:05d}/imaging"]),
    "LiTS": ("test-segmentation-{}", "segmentation-{}", ["volume-{}"]),
    "BraTS": (
        "BraTS-GLI-{:05d}-000",
        "BraTS-GLI-{0:05d}-000/BraTS-GLI-{0:05d}-000-seg",
        [
            "BraTS-GLI-{0:05d}-000/BraTS-GLI-{0:05d}-000-t1c",
            "BraTS-GLI-{0:05d}-000/BraTS-GLI-{0:05d}-000-t2f",
        ],
    ),
    "ACDC": (
        "patient{:03d}_frame01",
        "patient{0:03d}/patient{0:03d}_frame01_gt",
        ["patient{0:03d}/patient{0:03d}_frame01", "patient{0:03d}/patient{0:03d}_4d"],
    ),
    "ISLES": (
        "sub-strokecase{:04d}",
        "derivatives/sub-strokecase{0:04d}/ses-0001/sub-strokecase{0:04d}_ses-0001_msk",
        ["sub-strokecase{0:04d}/ses-0001/dwi/sub-strokecase{0:04d}_ses-0001_dwi"],
    ),
    "Decathlon": ("liver_{}", "labelsTr/liver_{}", ["imagesTr/liver_{}"]),
}


def flat(calibration):
    return {label.title: calibration.margins[label.name] for label in calibration.calibrated_labels}


@pytest.mark.parametrize("name", DOWNLOADS)
def test_a_download_is_the_truth_as_it_is(name, calibrated, cli, tmp_path):
    pred, truth, scans = DOWNLOADS[name]
    for number, pair in enumerate(PAIRS, start=1):
        save(tmp_path / f"pred/{pred.format(number)}.nii.gz", pair[0])
        save(tmp_path / f"truth/{truth.format(number)}.nii.gz", pair[1])
        for scan in scans:
            save(tmp_path / f"truth/{scan.format(number)}.nii.gz", SCAN)
    assert list(calibrated().margins.values()) == list(MARGINS.values())
    shown = cli("calibrate", tmp_path / "pred", tmp_path / "truth", "--dry-run").out
    assert "10 cases of 10 subjects" in shown
    assert f"Passed over {10 * len(scans)} files as scans" in shown
    assert "0.75 x 1 x 2.5 mm" in shown


@pytest.mark.parametrize("truth_form", ["files", "label map", "BIDS"])
def test_a_file_for_each_structure(truth_form, calibrated, cli, tmp_path):
    bids = "sub-{0}/anat/sub-{0}_label-{1}_mask" if truth_form == "BIDS" else None
    for index, (pred, truth) in enumerate(PAIRS):
        for name, value in (("liver", 1), ("spleen", 2)):
            save(
                tmp_path / f"pred/{(bids or 's{}/{}').format(index, name)}.nii.gz",
                (pred == value).astype("u1"),
            )
            if truth_form != "label map":
                save(
                    tmp_path
                    / f"truth/{(bids or 's{}/segmentations/{}').format(index, name)}.nii.gz",
                    (truth == value).astype("u1"),
                )
        # It overlaps the others.
        save(
            tmp_path / f"pred/{(bids or 's{}/{}').format(index, 'body')}.nii.gz",
            (pred > 0).astype("u1"),
        )
        if truth_form == "label map":
            save(tmp_path / f"truth/s{index}.nii.gz", truth)
    if truth_form == "label map":
        assert "--labels" in calibrated.refused()
    assert (
        calibrated(*["--labels", "liver=1", "spleen=2"] * (truth_form == "label map")).margins
        == BY_NAME
    )
    cli("apply", tmp_path / "c.json", tmp_path / "pred", "-o", tmp_path / "out")
    (written,) = tmp_path.glob("out/*3/spleen.nii.gz")
    assert np.array_equal(cohorts.load(written), oracle.grow(PAIRS[3][0] == 2, BY_NAME["spleen"]))


def slicer_file(path, mask, names, *, layered=False, crop=0):
    """``names`` gives each segment's value in ``mask``, in the order of Slicer's numbers."""
    lps = np.diag([-1, -1, 1, 1]) @ AFFINE
    layers = np.stack(
        [
            (mask == value) * (1 if layered else place)
            for place, value in enumerate(names.values(), start=1)
        ]
    ).astype("u1")[:, crop:]
    header = {"space": "left-posterior-superior", "space origin": (lps @ [crop, 0, 0, 1])[:3]}
    header["space directions"] = np.vstack([[np.nan] * 3] * layered + list(lps[:3, :3].T))
    header["kinds"] = ["list"] * layered + ["domain"] * 3
    header["Segmentation_ReferenceImageExtentOffset"] = f"{crop} 0 0"
    for place, name in enumerate(names):
        own = {"Name": name, "Layer": place * layered, "LabelValue": 1 if layered else place + 1}
        header |= {f"Segment{place}_{key}": str(value) for key, value in own.items()}
    path.parent.mkdir(exist_ok=True)
    nrrd.write(str(path), layers if layered else layers.sum(axis=0, dtype="u1"), header)
    return path


def named(index):
    return dict([("Liver", 1), ("Spleen", 2)][:: 1 if index % 2 else -1])


@pytest.mark.parametrize("form", [{}, {"layered": True}, {"crop": 1}], ids=str)
def test_slicers_segments_are_matched_by_name(form, calibrated, tmp_path):
    for index, (pred, truth) in enumerate(PAIRS):
        save(tmp_path / f"plain/c{index}.nii.gz", pred)
        slicer_file(tmp_path / f"pred/c{index}.seg.nrrd", pred, named(index // 2))
        slicer_file(tmp_path / f"truth/c{index}.seg.nrrd", truth, named(index), **form)
    assert {name.lower(): margin for name, margin in calibrated().margins.items()} == BY_NAME
    assert (
        calibrated("--labels", "liver=1", "spleen=2", folders=("plain", "truth")).margins == BY_NAME
    )
    assert "--labels" in calibrated.refused(folders=("plain", "truth"))


def test_a_loaded_slicer_file_keeps_its_names_in_the_transform(tmp_path):
    files = [
        [
            slicer_file(tmp_path / f"{side}/c{i}.seg.nrrd", mask, named(i))
            for side, mask in zip("pt", pair, strict=True)
        ]
        for i, pair in enumerate(PAIRS)
    ]
    calibration = calibrate(files, labels=["liver", "spleen"])
    for index in (0, 1):
        tensor = LoadImage(reader="NrrdReader", ensure_channel_first=True)(files[index][0])
        assert np.array_equal(
            ConformalDilation(calibration)(tensor)[0],
            oracle.grow(PAIRS[index][0] == 1, BY_NAME["liver"]),
        )


def test_a_misspelt_segment_is_not_taken_for_an_absent_one(calibrated, tmp_path):
    for index, (pred, truth) in enumerate(cohorts.pairs(12)):
        slicer_file(tmp_path / f"pred/c{index}.seg.nrrd", pred, {"tumour": 1})
        slicer_file(
            tmp_path / f"truth/c{index}.seg.nrrd", truth, {"tumour" if index else "tumuor": 1}
        )
    assert "tumuor" in calibrated.refused("--labels", "tumour")


def trailing_bytes(path, mask):
    path.write_bytes(save(path, mask).read_bytes() + b"\0\0padding")


def stack(path, mask):
    metadata = {"spacing": 2.5, "unit": "mm", "axes": "ZYX"}
    tifffile.imwrite(path, mask.T, imagej=True, resolution=(1 / 0.75, 1), metadata=metadata)


VOLUMES = {
    ".mgz": lambda path, mask: nibabel.MGHImage(mask.astype("i4"), AFFINE).to_filename(path),
    ".mgh": lambda path, mask: nibabel.MGHImage(mask, AFFINE).to_filename(path),
    ".nii.gz": trailing_bytes,
    ".tif": stack,
}


@pytest.mark.parametrize("suffix", VOLUMES)
def test_other_volumes_come_in_and_go_out(suffix, calibrated, cli, tmp_path):
    for index, pair in enumerate(PAIRS):
        for folder, mask in zip(("pred", "truth"), pair, strict=True):
            (tmp_path / folder).mkdir(exist_ok=True)
            VOLUMES[suffix](tmp_path / folder / f"c{index}{suffix}", mask)
    margins = oracle.margins(PAIRS, element="ball", spacing=cohorts.SPACING)
    assert calibrated("--element", "ball").margins == pytest.approx(margins)
    cli("apply", tmp_path / "c.json", tmp_path / "pred", "-o", tmp_path / "out")
    (path,) = tmp_path.glob("out/c0/1.*")
    written = tifffile.imread(path).T if suffix == ".tif" else cohorts.load(path)
    assert np.array_equal(
        written > 0, oracle.grow(PAIRS[0][0] == 1, margins["1"], "ball", cohorts.SPACING)
    )
    assert suffix == ".tif" or np.allclose(nibabel.load(path).affine, AFFINE)


COLOURS = np.array([[0, 0, 0], [200, 30, 60], [0, 128, 0]], np.uint8)


def test_gifs_colours_and_grey_edges(tmp_path):
    pred, truth = (np.kron(mask, np.ones((4, 4), "u1")) for mask in cohorts.pair(3, shape=(22, 18)))

    def margins(name, draw, draw_truth=None):
        draw(pred).save(tmp_path / f"p{name}")
        (draw_truth or draw)(truth).save(tmp_path / f"t{name}")
        return calibrate(
            [(tmp_path / f"p{name}", tmp_path / f"t{name}")], alpha=0.5, tau=0.9
        ).margins

    def white(mask):
        return Image.fromarray((mask == 1).astype("u1") * 255)

    first, second = (oracle.score(pred == value, truth == value, 0.9) for value in (1, 2))
    assert margins(".gif", white) == {"1": first}
    assert margins(
        ".png", white, lambda mask: white(mask).filter(ImageFilter.GaussianBlur(0.6))
    ) == {"1": first}
    assert margins(".png", lambda mask: Image.fromarray(COLOURS[mask])) == {
        "#c81e3c": first,
        "#008000": second,
    }


def huge_mgz(path):
    raw = bytearray(nibabel.MGHImage(PAIRS[0][0], AFFINE).to_bytes())
    raw[4:16] = struct.pack(">3i", 5000, 5000, 5000)
    path.write_bytes(gzip.compress(raw))


def huge_npz(path):
    with zipfile.ZipFile(path, "w") as archive, archive.open("probabilities.npy", "w") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (3, 5000, 5000, 5000)}
        )


def huge_tiff(path):
    tifffile.imwrite(path, np.zeros((3, 8, 8), "u1"), photometric="minisblack", metadata=None)
    with tifffile.TiffFile(path, mode="r+b") as file:
        for page in file.pages:
            page.tags["ImageWidth"].overwrite(90000)
            page.tags["ImageLength"].overwrite(90000)


def huge_gif(path):
    Image.new("L", (8, 8)).save(path)
    raw = path.read_bytes()
    path.write_bytes(raw[:6] + struct.pack("<2H", 60000, 60000) + raw[10:])


@pytest.mark.parametrize(
    ("name", "write"),
    [("a.mgz", huge_mgz), ("a.npz", huge_npz), ("a.tif", huge_tiff), ("a.gif", huge_gif)],
)
def test_a_header_that_claims_too_much_is_refused_before_memory_is_taken(name, write, tmp_path):
    write(tmp_path / name)
    with pytest.raises(ConsemaError, match=f"{name}.*(limit|too large)"):
        calibrate([(tmp_path / name, cohorts.copy_of(tmp_path / name))], alpha=0.5)


def test_members_are_matched_by_name_too(calibrated, tmp_path):
    for index, (pred, truth) in enumerate(PAIRS):
        slicer_file(tmp_path / f"pred/c{index}.seg.nrrd", pred, named(1))
        slicer_file(tmp_path / f"truth/c{index}.seg.nrrd", truth, named(1))
        slicer_file(tmp_path / f"swapped/c{index}.seg.nrrd", pred, named(0))
        save(tmp_path / f"unnamed/c{index}.nii.gz", np.choose(pred, (0, 2, 1)).astype("u1"))
        for name, value in named(1).items():
            save(tmp_path / f"files/c{index}/{name}.nii.gz", (pred == value).astype("u1"))
    for folder in ("swapped", "files"):
        assert list(calibrated("--members", tmp_path / folder).margins.values()) == list(
            MARGINS.values()
        )
    calibrated("--members", tmp_path / "unnamed")
    assert "under other labels" in calibrated.said.err
    assert "Does each member hold this label" in calibrated.said.err


@pytest.mark.parametrize("layered", [False, True])
def test_a_segment_of_another_organ_is_not_grown_for_its_value(layered, cli, tmp_path):
    calibrate(PAIRS, labels={"liver": [1]}).save(tmp_path / "c.json")
    names = {"spleen": 1, **({"kidney": 2} if layered else {})}
    path = slicer_file(tmp_path / "new/a.seg.nrrd", PAIRS[0][0], names, layered=layered)
    assert "spleen" in cli("apply", tmp_path / "c.json", path, "-o", tmp_path / "out", code=2).err
