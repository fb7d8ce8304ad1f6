"""Counting the warnings that a call gives."""

import warnings

from monai_consema import ConsemaWarning


def warnings_of(call, times=1):
    """The text of each of our warnings, repeats included."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(times):
            call()
    return [str(warning.message) for warning in caught if warning.category is ConsemaWarning]
