"""How each command's ``--help`` opens."""

from __future__ import annotations

from typing import NamedTuple

PROGRAM = "monai-consema"


class Page(NamedTuple):
    """The opening of one command's ``--help``."""

    #: Its line in the list of commands.
    summary: str
    usage: str
    about: str
    example: str
    #: The flags that most runs need. With the text above them, they fit a screen of 80 by 24.
    first: str


PAGES = {
    "demo": Page(
        summary="try it all on synthetic scans, offline",
        usage="[-o DIR]",
        about="Write 200 synthetic scans, and run calibrate, apply and evaluate on them, offline. "
        "It ends with a report to open in a browser.",
        example="-o consema-demo",
        first="--output --overwrite",
    ),
    "calibrate": Page(
        summary="find the margin, from predictions and their truths",
        usage="PRED TRUTH -o FILE.json [options]",
        about="Find the margin by which predicted masks must grow. By default, the promise is that "
        "they then cover 99% of the truth in 90% of new cases. Use 9 or more cases, better 50, "
        "that the model was neither trained nor tuned on.",
        example="held_out/pred held_out/truth -o calibration.json",
        first="--output --alpha --tau --element --dry-run",
    ),
    "apply": Page(
        summary="grow new predictions by that margin",
        usage="CALIBRATION PRED -o OUT [options]",
        about="Grow new predictions of the same model by the calibrated margin.",
        example="calibration.json new/pred -o new/grown",
        first="--output --report --images --format --table",
    ),
    "evaluate": Page(
        summary="test the margin on other labelled cases",
        usage="CALIBRATION PRED TRUTH [options]",
        about="Test whether the grown masks cover the truth as often as promised, and how large "
        "they are. Use cases that served neither to train nor to calibrate.",
        example="calibration.json new/pred new/truth --report new.html",
        first="--report --images --json --cases --overwrite",
    ),
    "monitor": Page(
        summary="raise an alarm when new cases are unlike the calibration cases",
        usage="CALIBRATION PRED [TRUTH] --log FILE.csv [options]",
        about="Raise an alarm, and exit with 3, once new cases are unlike the calibration cases. "
        "Run it again as more come in. Without TRUTH, it only sees whether the predictions have "
        "changed. Silence does not prove that the margin holds.",
        example="calibration.json new/pred new/truth --log log.csv",
        first="--log --report --json --order --cases",
    ),
    "study": Page(
        summary="compare settings on pilot cases, before you calibrate",
        usage="PRED TRUTH [options]",
        about="See what settings would give: calibrate on a random half of the cases, test on the "
        "other, and average. If you choose by it, calibrate on other cases.",
        example="pilot/pred pilot/truth --compare",
        first="--compare --alpha --tau --runs --csv",
    ),
    "bundle": Page(
        summary="add the margin to a MONAI bundle",
        usage="BUNDLE_DIR [options]",
        about="Add two configs to a MONAI bundle, one to calibrate and one to save grown masks, "
        "and print the commands that run them. Its own files stay as they are.",
        example="my_bundle",
        first="--config --export --instances --overwrite",
    ),
}
