"""What the guarantee needs of any family. A new one is tested as soon as it is registered."""

import numpy as np
import pytest

from monai_consema.conformal.families import FAMILIES
from monai_consema.data.case import make_case
from monai_consema.data.labels import Label
from monai_consema.data.prediction import Prediction
from monai_consema.dataset.loading.case_loader import open_mask
from monai_consema.dataset.loading.scan_loader import intensities_of_array
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.element import ALL_RANKS
from monai_consema.options.parsing import parse_options
from monai_consema.options.settings import family_from, plan_from
from tests import cohorts


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", FAMILIES)
def test_a_set_holds_the_voxels_whose_entry_is_within_its_margin(name, seed):
    options = parse_options(family=name, threshold=0.5)
    family = family_from(options)
    probability, _ = cohorts.soft_pair(seed)
    case = make_case(open_mask(probability, "prediction"), None, plan_from(options, family))
    shape = probability.shape
    scan = intensities_of_array(np.random.default_rng(seed).normal(size=shape), shape)
    prediction = Prediction(case.pred, Label.of(1), (0.7, 1.3), lambda: scan)

    entries = np.full(probability.shape, -np.inf)
    voxels, margins = family.entries(prediction, CroppedMask.full(entries.shape), ALL_RANKS)
    entries[tuple(voxels)] = margins
    # Calibration picks one of the entries as the margin, so ties are what matters.
    for margin in np.quantile(margins, [0, 0.1, 0.3, 0.6, 1], method="lower").tolist():
        expected = entries <= family.limit(margin)
        assert np.array_equal(family.grow(prediction, margin).dense(), expected), margin
        assert family.volumes(prediction, [margin]) == [expected.sum()]
