"""The compiled method for large balls, against SciPy and on both sides of the switch."""

import subprocess
import sys

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monai_consema import add_margin, nonconformity_score
from monai_consema.morphology.ball import BALL, WORTH_LOADING
from monai_consema.morphology.boxes import whole_box
from monai_consema.morphology.compiling import compiled
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.element_parsing import parse_element
from monai_consema.morphology.large_ball import Sweep
from monai_consema.morphology.small_ball import stamped, stamping_cost
from tests import oracle
from tests.morphology.scenes import scenes

FILLED = scenes().filter(lambda scene: scene[0].any())


@settings(max_examples=300)
@given(FILLED, st.data())
def test_both_methods_agree_with_scipy_at_ties_on_the_rim(scene, data):
    mask, _, spacing = scene
    distances, patch = oracle.distances(mask, "ball", spacing), CroppedMask.of(mask != 0)
    # A distance that occurs puts voxels exactly on the rim.
    margin = np.quantile(distances, data.draw(st.floats(0, 1)), method="lower")
    radius, sweep = margin * (1 + 1e-6), Sweep(patch, whole_box(mask.shape), spacing)
    assert np.array_equal(sweep.grown(radius).dense(), distances <= radius)
    assert np.array_equal(stamped(patch, radius, spacing).unpack().dense(), distances <= radius)
    radii = [radius / 3.1, radius, radius * 1.7]
    expected = [np.count_nonzero(distances <= r) - patch.count for r in radii]
    assert sweep.added(radii, 1).tolist() == expected


@settings(max_examples=200)
@given(FILLED)
def test_the_nearest_voxels_are_scipys(scene):
    mask, other, spacing = scene
    voxels = np.argwhere((other != 0) | (np.indices(mask.shape).sum(axis=0) % 7 == 0)).T
    nearest = Sweep(CroppedMask.of(mask != 0), whole_box(mask.shape), spacing).nearest(voxels)
    assert mask[tuple(nearest)].all()
    lengths = np.linalg.norm((voxels - nearest).T * spacing, axis=1)
    assert lengths == pytest.approx(oracle.distances(mask, "ball", spacing)[tuple(voxels)])


SPACING = (0.7, 0.8, 1.25)


@pytest.fixture(scope="module")
def tumours():
    """Scattered, of several sizes, flat-faced or round, and some at the image's border."""
    x, y, z = np.ogrid[:200, :180, :110]
    mask = np.zeros((200, 180, 110), bool, order="F")
    for cx, cy, cz, radius in [
        (5, 90, 50, 14),
        (150, 30, 107, 9),
        (100, 175, 3, 4),
        (190, 150, 60, 1),
    ]:
        mask |= (x - cx) ** 2 + (y - cy) ** 2 + (z - cz) ** 2 <= radius**2
    mask[60:120, 60:100, 40:70] = True
    return mask, oracle.distances(mask, "ball", SPACING)


def test_growing_on_both_sides_of_the_switch(tumours):
    mask, distances = tumours
    costs = []
    for margin in (2.5, 8.75, 20, 35, 70):
        costs.append(stamping_cost(CroppedMask.of(mask), margin, SPACING))
        grown = add_margin(mask, margin, element="ball", spacing=SPACING)
        assert np.array_equal(grown, distances <= margin * (1 + 1e-6))
    assert costs[1] < WORTH_LOADING < costs[-2]


@pytest.mark.parametrize("tau", [0.3, 0.99, 1])
def test_far_scores_and_growing_share_one_arithmetic(tau, tumours):
    mask, distances = tumours
    truth = np.zeros_like(mask)
    truth[130:, :140, :60] = True
    options = {"element": "ball", "spacing": SPACING}
    score = nonconformity_score(mask, truth, tau=tau, **options)
    assert score == pytest.approx(
        np.sort(distances[truth])[oracle.needed(truth.sum(), tau) - 1], rel=1e-12
    )
    assert oracle.covers(add_margin(mask, score, **options), truth, tau)
    assert not oracle.covers(add_margin(mask, score * (1 - 3e-6), **options), truth, tau)


def test_rough_volumes_add_to_within_one_percent_what_exact_ones_do(tumours):
    mask, distances = tumours
    margins, patch = [0, 0.7, 1.25, 3, 5, 10, 17.5, 30, 60, 500], CroppedMask.of(mask)
    exact = np.array([np.count_nonzero(distances <= margin * (1 + 1e-6)) for margin in margins])
    assert BALL.volumes(patch, margins, SPACING) == exact.tolist()
    rough = np.array(BALL.volumes(patch, margins, SPACING, roughly=True))
    assert rough - patch.count == pytest.approx(exact - patch.count, rel=0.01)
    assert (rough != exact).any()


@given(FILLED, st.sampled_from(["cross", "cube", "ball"]))
def test_one_map_of_depths_gives_the_size_of_every_core(scene, element):
    mask, _, spacing = scene
    found = parse_element(element).shrunk_volumes(CroppedMask.of(mask != 0), [0, 1, 2, 5], spacing)
    assert found == [oracle.erode(mask, margin, element, spacing).sum() for margin in (0, 1, 2, 5)]


def test_small_margins_never_load_numba():
    program = """
import sys, numpy as np, monai_consema as mc
liver = np.zeros((512, 512, 200), bool, order="F")
liver[100:300, 150:350, 20:180] = True
mc.add_margin(liver, 10, element="ball")
mc.nonconformity_score(liver, np.roll(liver, 3, 0), element="ball")
print("numba" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_mended(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def run():
        kernel = compiled(doubled)
        assert kernel(21) == 42
        return sum(kernel.stats.cache_hits.values())

    assert (run(), run()) == (0, 1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:30])
    assert (run(), run()) == (0, 1)


def doubled(number):
    return 2 * number
