"""The commands' arguments."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from pathlib import Path

from monai_consema import __version__

SUMMARIES = {
    "demo": "try the whole method on a synthetic cohort, offline",
    "calibrate": "find the margin from predictions and truths that the model was not trained on",
    "apply": "grow predictions by a calibrated margin",
    "evaluate": "test a calibration on other labelled cases",
    "study": "average coverage and set size over random half splits, as the paper does",
    "bundle": "write the two overlays that make a MONAI bundle conformal",
}


def parse(argv: Sequence[str]) -> Namespace:
    top, commands = parsers()
    if not argv or argv[0] not in commands:
        return top.parse_args(argv)
    # PRED and TRUTH are optional (--cases), and only this call lets flags come before them.
    return commands[argv[0]].parse_intermixed_args(argv[1:], Namespace(command=argv[0]))


def parsers() -> tuple[ArgumentParser, dict[str, ArgumentParser]]:
    # Abbreviated flags would break as soon as a later release adds a similar one.
    top = ArgumentParser(
        prog="monai-consema",
        description="Conformal margins for segmentation masks: grow a prediction so that it "
        "covers the truth with the probability that you choose.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=__version__)
    choices = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {
        name: choices.add_parser(
            name, help=text, description=f"{text[0].upper()}{text[1:]}.", allow_abbrev=False
        )
        for name, text in SUMMARIES.items()
    }

    add = commands["demo"].add_argument
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("consema-demo"),
        metavar="DIR",
        help="the folder to write (default: %(default)s)",
    )

    add = commands["calibrate"].add_argument
    _inputs(commands["calibrate"], truth=True)
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="FILE.json",
        help="the calibration to write",
    )
    add("--alpha", type=float, default=0.1, help="the share of cases that may fail (default: 0.1)")
    add("--tau", type=float, default=0.99, help="the share of a structure to cover (default: 0.99)")
    add("--scores", type=Path, metavar="FILE.csv", help="also write each case's name and score")
    _method(commands["calibrate"])

    for name in ("apply", "evaluate"):
        commands[name].add_argument(
            "calibration", type=Path, metavar="CALIBRATION", help="the file that calibrate wrote"
        )
        _inputs(commands[name], truth=name == "evaluate")
        commands[name].add_argument(
            "--in-group", metavar="NAME", help="the group that all these cases belong to"
        )
    add = commands["apply"].add_argument
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="the folder to write")
    add("--resume", action="store_true", help="finish an interrupted run of the same calibration")

    add = commands["evaluate"].add_argument
    add("--json", type=Path, metavar="FILE", help="also write the numbers as JSON")
    add("--report", type=Path, metavar="FILE.html", help="also write a report that opens offline")
    add("--images", type=Path, metavar="DIR", help="draw the report's cases over these images")

    add = commands["study"].add_argument
    _inputs(commands["study"], truth=True)
    add(
        "--alpha",
        type=float,
        nargs="+",
        metavar="A",
        help="shares of cases that may fail (default: 0.1 0.05)",
    )
    add(
        "--tau",
        type=float,
        nargs="+",
        metavar="T",
        help="shares to cover (default: 0.9 0.99 0.999)",
    )
    add("--runs", type=_positive, default=36, help="the number of splits (default: 36)")
    add("--csv", type=Path, metavar="FILE", help="also write the table as CSV")
    _method(commands["study"])

    add = commands["bundle"].add_argument
    add("bundle", type=Path, metavar="BUNDLE_DIR", help="the bundle's root folder")
    add(
        "--config",
        type=Path,
        metavar="FILE",
        help="its inference config, if not configs/inference.*",
    )

    for command in commands.values():
        command.add_argument("--overwrite", action="store_true", help="replace existing results")
    return top, commands


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"must be a whole number from 1 up, not {text!r}")
    return int(text)


def _inputs(parser: ArgumentParser, *, truth: bool) -> None:
    parser.add_argument(
        "pred",
        type=Path,
        nargs="?",
        metavar="PRED",
        help="a folder of predicted masks, or one file",
    )
    if truth:
        parser.add_argument(
            "truth",
            type=Path,
            nargs="?",
            metavar="TRUTH",
            help="a folder of true masks, or one file",
        )
    add = parser.add_argument_group("reading the cases").add_argument
    add(
        "--cases",
        type=Path,
        metavar="FILE.csv",
        help="in place of the folders: a table with the columns pred, truth and optionally case",
    )
    add("--group", metavar="COLUMN", help="the column of --cases that names a site or scanner")
    add(
        "--threshold",
        type=float,
        metavar="T",
        help="read soft maps as masks from T up, on a scale of 0 to 1",
    )
    add(
        "--channels",
        choices=["background_first", "no_background", "per_label"],
        help="what the channels of a multi-channel file stand for, where that is not certain",
    )
    add(
        "--spacing",
        type=float,
        nargs="+",
        metavar="MM",
        help="the voxel size, for files without one",
    )
    if truth:
        add("--subject", metavar="COLUMN", help="the column of --cases that names the patient")
        add(
            "--trust-grid", action="store_true", help="accept equal shapes whatever the headers say"
        )
        add(
            "--skip-bad-cases",
            action="store_true",
            help="leave out, and count, cases that cannot be paired or read",
        )
    add = parser.add_argument_group("where the work runs").add_argument
    add("--workers", type=_positive, metavar="N", help="processes (default: the usable cores)")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler whose workers see the same files")


def _method(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the sets").add_argument
    add(
        "--element",
        default="cross",
        help="cross (default), cube, ball (in mm), conn18, a chain such as cross,cube, or a "
        ".npy or .json file of a 0/1 array",
    )
    add(
        "--labels",
        nargs="+",
        metavar="LABEL",
        help="such as 1 liver=6 whole=1+2 (default: every value in the truth)",
    )
    add(
        "--family",
        choices=["dilation", "scaled", "shaped", "hybrid", "threshold", "auto"],
        default="dilation",
        help="how the set grows (default: dilation, by the element)",
    )
    add(
        "--allow-negative",
        action="store_true",
        help="erode a prediction that covers more than it must",
    )
    add(
        "--power",
        type=float,
        help="the power of the prediction's radius (scaled, default: 1) or proportions "
        "(shaped, default: 0.5)",
    )
    add("--floor", type=float, help="hybrid: the probability to grow from (default: 0.001)")
    add(
        "--objective",
        choices=["added", "stretch"],
        default="added",
        help="auto: what to make small (default: added)",
    )
    add("--seed", type=int, default=0, help="for the splits of auto and of study (default: 0)")
    add = parser.add_argument_group("other promises").add_argument
    add("--risk", action="store_true", help="keep the mean missed share at or below alpha")
    add(
        "--delta",
        type=float,
        metavar="D",
        help="hold for this very calibration set, with confidence 1 - D",
    )
    add("--joint", action="store_true", help="cover all labels of a case at once")
    add("--per-lesion", action="store_true", help="cover every connected part of the truth")
    add(
        "--side",
        choices=["outer", "inner", "both"],
        default="outer",
        help="a set around the truth (default), a core inside it, or both",
    )
