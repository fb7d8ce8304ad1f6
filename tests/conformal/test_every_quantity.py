"""Each quantity's score and interval agree, which is all that its guarantee needs."""

import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from monai_consema.calibration.entries import CalibratedQuantity
from monai_consema.conformal.quantities import QUANTITIES
from monai_consema.conformal.quantities.quantity import quantity_named
from monai_consema.data.labels import Label
from monai_consema.data.read_options import ReadOptions, ReadPlan
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.manifest_rows import make_row

LABEL = Label.of(1)


@st.composite
def cases(draw):
    """A small case in 2D or 3D. Either mask may be empty, and the prediction soft."""
    shape = draw(array_shapes(min_dims=2, max_dims=3, min_side=4, max_side=6))
    levels = draw(st.sampled_from([(0, 1), (0, 0.2, 0.7, 1)]))
    pred = draw(arrays(np.float32, shape, elements=st.sampled_from(np.float32(levels))))
    truth = draw(arrays(np.uint8, shape, elements=st.integers(0, 1)))
    spacing = draw(st.none() | st.tuples(*[st.floats(0.1, 6)] * len(shape)))
    plan = ReadPlan(ReadOptions(labels=(LABEL,), threshold=0.5, spacing=spacing))
    return load_case(make_row("case", pred, truth), plan)


@pytest.mark.parametrize("name", QUANTITIES)
@given(case=cases(), more=st.floats(0, 20))
def test_the_interval_holds_the_truth_from_the_score_up_and_no_sooner(name, case, more):
    quantity, prediction, truth = (
        quantity_named(name),
        case.prediction(LABEL),
        case.truth.mask(LABEL),
    )
    assume(quantity.counts(prediction, truth))
    estimate = quantity.estimate(prediction, case.grid)
    true_value = quantity.true_value(prediction, truth, case.grid)
    score = quantity.score(estimate, true_value)

    def holds(quantile):
        calibrated = CalibratedQuantity(quantity, quantile, (), estimate.uncertainty_source)
        return calibrated.interval(estimate).holds(true_value)

    assert 0 <= score < math.inf
    assert holds(score)
    assert holds(score + more)
    assert holds(math.inf)
    assert score == 0 or not holds(0.999 * score)
