"""A contour that is there twice counts once, and the two sides of a wall stay a wall."""

import itertools

import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st

from monai_consema import ConsemaWarning
from monai_consema.formats.dicom.crossing_contours import slices_with_crossings
from tests import cohorts
from tests import structure_sets as rt
from tests.formats.test_rtstruct import voxels
from tests.series import write_series


def blob(radius=7.0, points=60, z=3, centre=(10.2, 8.7)):
    angles = np.linspace(0, 2 * np.pi, points, endpoint=False)
    radii = radius + 0.8 * np.sin(3 * angles)
    return np.c_[radii * np.cos(angles), radii * np.sin(angles), np.zeros(points)] + (*centre, z)


def with_one_point_moved(contour):
    moved = contour.copy()
    moved[5, :2] += 2
    return moved


#: Each takes a contour in voxels or in mm.
COPIES = {
    "reversed": lambda contour: contour[::-1],
    "another start": lambda contour: np.roll(contour, 7, axis=0),
    "closed by its first point": lambda contour: np.vstack([contour, contour[:1]]),
    "a point on an edge": lambda contour: np.insert(contour, 1, contour[:2].mean(axis=0), axis=0),
    "rounded": lambda contour: np.c_[contour[:, :2].round(1), contour[:, 2]],
    "fewer points": lambda contour: contour[::3],
    "one point moved": with_one_point_moved,
    "shifted": lambda contour: np.add(contour, (0.4, -0.3, 0)),
    "a hair higher": lambda contour: np.add(contour, (0, 0, 0.02)),
}


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    return write_series(tmp_path_factory.mktemp("series"))


@pytest.fixture
def read(series, tmp_path):
    return lambda gtv: voxels(rt.write(tmp_path / "rs.dcm", {"gtv": gtv}, series), series)


@pytest.mark.parametrize("kind", COPIES)
def test_a_copy_counts_once_be_it_of_an_outline_or_of_a_hole(kind, read):
    drawn = [blob(z=3), blob(z=4), blob(5, z=4)]
    copies = [COPIES[kind](contour) for contour in (drawn[0], drawn[2])]
    with pytest.warns(ConsemaWarning, match="twice on the slices 3, 4, .* counts once"):
        assert np.array_equal(read([*drawn, *copies]), rt.inside(drawn, cohorts.SHAPE))


@pytest.mark.parametrize(
    "contours",
    [[blob()] * 4, [np.vstack([blob(), blob()])], [np.vstack([blob(), blob()[:1], blob()[::-1]])]],
    ids=["four times", "two laps", "there and back"],
)
def test_any_number_of_copies_and_a_second_lap(contours, read):
    with pytest.warns(ConsemaWarning, match="counts once"):
        assert np.array_equal(read(contours), rt.inside([blob()], cohorts.SHAPE))


def keyhole(outer, inner):
    return np.vstack([outer, outer[:1], inner, inner[:1]])


WALLS = {
    "a voxel thick": [blob(), blob(6)],
    "a third of a voxel thick": [blob(), blob(6.67)[::-1]],
    "touching on one side": [blob(), blob(6, centre=(11.2, 8.7))],
    "a keyhole": [keyhole(blob(), blob(6.5)[::-1])],
    "a keyhole that keeps its direction": [keyhole(blob(), blob(6.5))],
    "two in one another": [blob(), blob(6.5), blob(6), blob(5.5)],
    "side by side": [rt.square(2, 2, 1, 12, 3), rt.square(3, 2, 1, 12, 3)],
}


@pytest.mark.parametrize("kind", WALLS)
def test_walls_stay_as_they_are_without_a_word(kind, read):
    assert np.array_equal(read(WALLS[kind]), rt.inside(WALLS[kind], cohorts.SHAPE))


def test_a_doubled_wall_and_contours_that_are_meant_to_cancel(read):
    wall = WALLS["a voxel thick"]
    with pytest.warns(ConsemaWarning, match="counts once"):
        found = read([*wall, *(contour[::-1] for contour in wall)])
    assert np.array_equal(found, rt.inside(wall, cohorts.SHAPE))
    cancelling = [("CLOSEDPLANAR_XOR", contour) for contour in (blob(), blob(), blob(z=4))]
    assert np.array_equal(read(cancelling), rt.inside([blob(z=4)], cohorts.SHAPE))


@pytest.mark.parametrize(
    "other", [blob(6, centre=(12, 8.7)), blob(6.2)], ids=["crossing widely", "a hair apart"]
)
def test_contours_that_may_be_either_are_named(other, read):
    pair = [blob(6), other]
    with pytest.warns(ConsemaWarning, match="may have a contour twice on the slices 3,"):
        assert np.array_equal(read(pair), rt.inside(pair, cohorts.SHAPE))


@pytest.mark.parametrize(
    "pair",
    [
        [rt.square(2, 2, 8, 6, 3), rt.square(6, 2, 8, 6, 3)],
        [blob(), blob(2, centre=(16.5, 8.7))],
        [rt.square(2, 8, 16, 1, 3), rt.square(9, 2, 1, 14, 3)],
    ],
    ids=["by half", "a small one on the rim", "a cross of bars"],
)
def test_contours_that_cross_are_named_unless_they_are_meant_to_cancel(pair, read):
    expected = rt.inside(pair, cohorts.SHAPE)
    with pytest.warns(ConsemaWarning, match="cross each other on the slices 3\\."):
        assert np.array_equal(read(pair), expected)
    assert np.array_equal(read([("CLOSEDPLANAR_XOR", contour) for contour in pair]), expected)


RECTANGLES = st.tuples(*[st.integers(-3, 4)] * 2, *[st.integers(1, 6)] * 2, st.integers(0, 2))


@given(st.lists(RECTANGLES, min_size=1, max_size=7))
def test_rectangles_cross_where_they_share_voxels_and_neither_holds_the_other(rectangles):
    polygons, cells = [], []
    for x, y, width, height, z in rectangles:
        corners = [(x, y), (x + width, y), (x + width, y + height), (x, y + height)]
        polygons.append(np.array(corners) - 0.5)
        cells.append(set(itertools.product([z], range(x, x + width), range(y, y + height))))
    expected = set()
    for first, second in itertools.combinations(cells, 2):
        if first - second and second - first:
            expected |= {z for z, _, _ in first & second}
    slices, is_xor = np.array(rectangles)[:, 4], np.zeros(len(rectangles), bool)
    assert slices_with_crossings(polygons, slices, is_xor, 0.1) == sorted(expected)


def test_a_wall_that_was_traced_through_its_own_voxels(read):
    """OpenCV's contour of a hole cuts the wall's corners, and runs the other way round."""
    outer = np.array([(2, 2, 3), (12, 2, 3), (12, 12, 3), (2, 12, 3)])
    hole = np.c_[[3, 2, 2, 3, 11, 12, 12, 11], [2, 3, 11, 12, 12, 11, 3, 2], [3] * 8]
    solid = np.zeros(cohorts.SHAPE, bool)
    solid[2:13, 2:13, 3] = True
    wall = solid.copy()
    wall[3:12, 3:12] = False
    with pytest.warns(ConsemaWarning, match="or a thin wall"):
        assert np.array_equal(read([outer, hole]), wall)
    for copy in (np.roll(outer, 1, axis=0), outer[::-1]):
        with pytest.warns(ConsemaWarning, match="counts once"):
            assert np.array_equal(read([outer, copy]), solid)


@pytest.mark.slow
def test_the_real_files_give_their_masks_with_every_contour_doubled(real_data, tmp_path):
    folder = real_data / "rtstruct"
    kinds = itertools.cycle(["reversed", "another start", "a point on an edge", "rounded"])
    for path in (folder / "contours").iterdir():
        file = pydicom.dcmread(path)
        for roi in file.ROIContourSequence:
            for contour in list(roi.get("ContourSequence", ())):
                points = COPIES[next(kinds)](np.reshape(contour.ContourData, (-1, 3)))
                copy = pydicom.Dataset()
                copy.ContourGeometricType = contour.ContourGeometricType
                copy.ContourData = [f"{number:.5f}" for number in points.ravel()]
                roi.ContourSequence.append(copy)
        file.save_as(tmp_path / path.name)
        name, images = f"GTV_Mass_{path.stem[8:]}", folder / "series" / path.stem
        with pytest.warns(ConsemaWarning, match="counts once"):
            found = voxels(tmp_path / path.name, images, name)
        assert np.array_equal(found, cohorts.load(folder / f"masks/{path.stem}.nii.gz"))
