import subprocess
import sys

import numpy as np
import pytest

from monai_consema import ConsemaError, calibrate, parse_option
from monai_consema.bundle.overlay_content import OverlayPlan, calibrate_overlay, inference_overlay
from monai_consema.cli.arguments import parse
from monai_consema.options.declarations import OPTIONS
from tests import cohorts


@pytest.mark.parametrize(
    ("name", "given", "meant"),
    [
        ("joint", "false", False),
        ("joint", " True", True),
        ("joint", np.True_, True),
        ("check_weights", "0", False),
        ("alpha", "0.05", 0.05),
        ("alpha", np.float32(0.18), 0.18),
        ("power", "-0.5", -0.5),
        ("seed", "7", 7),
        ("delta", "null", None),
        ("labels", "null", None),
        ("subject_key", "None", None),
        ("activation", "none", "none"),
        ("group", 2024, "2024"),
    ],
)
def test_text_is_converted(name, given, meant):
    found = parse_option(name, given)
    assert (found, type(found)) == (meant, type(meant))


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("joint", "maybe"),
        ("joint", "null"),
        ("joint", 2),
        ("joint", np.ones(2)),
        ("alpha", "null"),
        ("alpha", "5%"),
        ("power", "much"),
        ("power", 5),
        ("seed", "1.5"),
        ("seed", -1),
        ("side", "Outer"),
        ("family", None),
        ("channels", ["per_label"]),
        ("truth", True),
    ],
)
def test_what_is_not_clear_is_refused_by_name(name, given):
    with pytest.raises(ConsemaError, match=f"^{name} must"):
        parse_option(name, given)


def test_keywords_go_through_the_same_conversion():
    pairs = cohorts.pairs(12)
    as_text = calibrate(pairs, alpha="0.2", joint="false", delta="null", per_lesion="true")
    assert as_text == calibrate(pairs, alpha=0.2, per_lesion=True)


@pytest.mark.parametrize("option", OPTIONS.values(), ids=OPTIONS)
def test_flags_and_overlay_keys_follow_from_the_declaration(option):
    args = vars(parse(["calibrate", "p", "t", "-o", "c.json"]))
    assert args.get(option.name, "no flag") == (
        option.spec.default if option.spec.section else "no flag"
    )
    for name, overlay in [("calibrate", calibrate_overlay), ("inference", inference_overlay)]:
        made = overlay(OverlayPlan())
        assert (f"conformal_{option.name}" in made) == (name in option.spec.overlays)
        assert (f"@conformal_{option.name}" in str(made)) == (name in option.spec.overlays)


def test_help_imports_no_numpy():
    program = (
        "import sys, monai_consema.cli.arguments as a; a.parsers(); print('numpy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"
