"""How one case's interval reads."""

import pytest

from monai_consema.conformal.quantities.quantity import Interval, quantity_named
from monai_consema.report.interval_wording import case_text

VOLUME, DICE = Interval(1.472, 1.2206, 1.7557, "mL"), Interval(1, 0.9996, 1, "")


@pytest.mark.parametrize(
    ("name", "interval", "true_value", "expected"),
    [
        ("volume", VOLUME, None, "1.22 to 1.76 mL"),
        ("volume", VOLUME, 1.7557, "1.22 to 1.76 mL, and it is 1.76 mL"),
        ("volume", VOLUME, 1.757, "1.22 to 1.76 mL, but it lies just outside"),
        ("volume", VOLUME, 1.9, "1.22 to 1.76 mL, but it is 1.9 mL"),
        ("dice", DICE, None, "at least 0.999"),
        ("dice", DICE, 0.9992, "at least 0.999, but it lies just outside"),
    ],
)
def test_rounding_neither_raises_a_bound_nor_hides_a_miss(name, interval, true_value, expected):
    assert case_text(quantity_named(name), interval, true_value) == expected
