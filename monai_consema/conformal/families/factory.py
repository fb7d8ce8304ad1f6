"""Making a set family from its name and parameters."""

from __future__ import annotations

import importlib
from typing import Any

from monai_consema.conformal.families import FAMILIES
from monai_consema.conformal.families.family import SetFamily
from monai_consema.errors import SettingsError
from monai_consema.morphology.ball import BALL
from monai_consema.morphology.element_parsing import parse_element
from monai_consema.morphology.voxel_elements import CROSS


def _classes() -> dict[str, type[SetFamily]]:
    return {name: importlib.import_module(f"{__package__}.{name}").FAMILY for name in FAMILIES}


def parameter_names() -> set[str]:
    """Return the options that any family takes."""
    return {name for kind in _classes().values() for name in kind.takes}


def needs_scan(name: str) -> bool:
    """Return whether the named family looks at the scan. ``auto`` chooses none that does."""
    return name in FAMILIES and _classes()[name].needs_scan


def make_family(name: str, *, element: Any, **parameters: Any) -> SetFamily:
    """Return the named family, and refuse a parameter that it does not take.

    Parameters that are None or False count as not given.
    """
    classes, shape = _classes(), parse_element(element)
    given = {
        key: value for key, value in parameters.items() if value is not None and value is not False
    }
    # The other families grow by a ball, and cross is what a user gets without asking.
    if "element" in classes[name].takes or shape not in (CROSS, BALL):
        given["element"] = shape
    for key in given:
        if key not in classes[name].takes:
            owners = " or ".join(other for other, kind in classes.items() if key in kind.takes)
            option = f"the element {shape.name}" if key == "element" else key
            raise SettingsError(f"{option} goes with the family {owners}, not {name}")
    return classes[name].create(**given)
