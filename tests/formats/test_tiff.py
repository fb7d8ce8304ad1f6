"""TIFF as tifffile, Pillow, ImageJ and OME write it."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from monai_consema import ConsemaError, calibrate
from tests import cohorts, oracle

PRED, TRUTH = (mask.T for mask in cohorts.pair(5, values=(1,)))
FLAT = PRED[3], TRUTH[3]


def margin(pred, truth, **options):
    return calibrate([(pred, truth)], alpha=0.5, tau=1, **options).margins["1"]


def pillow(path, data, **options):
    first, *rest = map(Image.fromarray, data.reshape(-1, *data.shape[-2:]))
    first.save(path, save_all=True, append_images=rest, **options)


WRITERS = {
    "boolean": lambda path, mask: tifffile.imwrite(path, mask > 0),
    "64 bits": lambda path, mask: tifffile.imwrite(path, mask.astype("i8")),
    "inverting": lambda path, mask: tifffile.imwrite(path, mask * 255, photometric="miniswhite"),
    "LZW": lambda path, mask: pillow(path, mask, compression="tiff_lzw"),
    "LZW, 16 bits": lambda path, mask: pillow(path, mask.astype("u2"), compression="tiff_lzw"),
    "fax": lambda path, mask: pillow(path, mask > 0, compression="group4"),
    # Told that white is 0, Pillow stores the inverse of what it is given.
    "LZW, inverting": lambda path, mask: pillow(
        path, 255 - mask * 255, compression="tiff_lzw", tiffinfo={262: 0}
    ),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("pair", [(PRED, TRUTH), FLAT], ids=["stack", "page"])
def test_the_stored_numbers_count(writer, pair, tmp_path):
    WRITERS[writer](tmp_path / "p.tif", pair[0])
    assert margin(tmp_path / "p.tif", pair[1]) == oracle.score(*pair, tau=1) > 0


def test_where_white_is_zero_a_black_edge_is_asked_about(tmp_path):
    def saved(stored):
        paths = tmp_path / "p.tif", tmp_path / "y.tif"
        for path, mask in zip(paths, FLAT, strict=True):
            tifffile.imwrite(path, stored(mask * 255), photometric="miniswhite")
        return paths

    with pytest.raises(ConsemaError, match="--background 255"):
        margin(*saved(np.invert))
    for stored in (np.invert, np.asarray):
        assert margin(*saved(stored), background=255) == oracle.score(*FLAT, tau=1)


def test_white_on_a_black_fax_is_grown_once_black_is_named(cli, tmp_path):
    calibrate([FLAT], alpha=0.5, tau=1).save(tmp_path / "c.json")
    pillow(tmp_path / "p.tif", FLAT[0] > 0, compression="group4", tiffinfo={262: 0})
    apply = "apply", tmp_path / "c.json", tmp_path / "p.tif", "-o"
    assert "--background 255" in cli(*apply, tmp_path / "no", code=2).err
    cli(*apply, tmp_path / "out", "--background", 255)
    expected = oracle.grow(FLAT[0], oracle.score(*FLAT, tau=1))
    assert np.array_equal(tifffile.imread(tmp_path / "out/p.tif") > 0, expected)


@pytest.mark.parametrize(
    ("pair", "spacing", "options"),
    [
        (FLAT, (0.5, 0.25), {"ome": True, "PhysicalSizeX": 250, "PhysicalSizeY": 500}),
        (FLAT, (0.5, 0.25), {"imagej": True, "unit": "mm"}),
        (
            (PRED, TRUTH),
            (3, 0.5, 0.25),
            {"imagej": True, "unit": "mm", "axes": "ZYX", "spacing": 3},
        ),
        (FLAT, None, {"imagej": True, "unit": "pixel"}),
        (FLAT, None, {}),
    ],
)
def test_a_stated_pixel_size_counts_and_is_written_back(pair, spacing, options, cli, tmp_path):
    kind = {name: options[name] for name in ("ome", "imagej") if name in options}
    stated = {name: value for name, value in options.items() if name not in kind}
    tifffile.imwrite(tmp_path / "p.tif", pair[0], resolution=(4, 2), metadata=stated, **kind)
    calibration = calibrate([(tmp_path / "p.tif", pair[1])], alpha=0.5, tau=1, element="ball")
    assert calibration.margins["1"] == pytest.approx(oracle.score(*pair, 1, "ball", spacing))
    calibration.save(tmp_path / "c.json")
    cli("apply", tmp_path / "c.json", tmp_path / "p.tif", "-o", tmp_path / "out")
    again = calibrate([(tmp_path / "out/p.tif", pair[1])], alpha=0.5, element="ball")
    assert (again.spacing_range or [None])[0] == (spacing and pytest.approx(spacing))


@pytest.mark.parametrize("kind", ["ome", "imagej", "shaped", "cut off"])
def test_missing_slices_are_not_made_up_or_dropped(kind, tmp_path):
    path = tmp_path / "p.tif"
    options = {kind: True, "metadata": {"axes": "ZYX"}} if kind in ("ome", "imagej") else {}
    if kind == "cut off":
        pillow(path, PRED)
        with tifffile.TiffFile(path) as file:
            end = file.pages[6].offset
        path.write_bytes(path.read_bytes()[:end])
    else:
        tifffile.imwrite(path, PRED, compression="zlib", **options)
        text = tifffile.tiffcomment(path)
        for before in ('SizeZ="', "images=", "slices=", "["):
            text = text.replace(f"{before}10", f"{before}40")
        tifffile.tiffcomment(path, text)
    with pytest.raises(ConsemaError, match="p.tif: lacks slices"):
        margin(path, cohorts.copy_of(path))
