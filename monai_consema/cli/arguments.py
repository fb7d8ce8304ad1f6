"""The commands' arguments."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from monai_consema import __version__
from monai_consema.calibration.option_types import Option
from monai_consema.calibration.options import (
    LEVELS,
    OPTIONS,
    OVERLAY_OPTIONS,
    PAIRING,
    PROMISES,
    READING,
    SETS,
)

SUMMARIES = {
    "demo": "try the whole method on a synthetic cohort, offline",
    "calibrate": "find the margin from predictions and truths that the model was not trained on",
    "apply": "grow predictions by a calibrated margin",
    "evaluate": "test a calibration on other labelled cases",
    "monitor": "raise an alarm when new cases are no longer like the calibration cases",
    "study": "average coverage and set size over random half splits, as the paper does",
    "bundle": "write the two overlays that make a MONAI bundle conformal",
}
_SERIES_HELP = "the source series of masks that are DICOM-SEG or RTSTRUCT"


def parse(argv: Sequence[str]) -> Namespace:
    top, commands = parsers()
    if not argv or argv[0] not in commands:
        return top.parse_args(argv)
    # PRED and TRUTH are optional (--cases), and only this call lets flags come before them.
    args = commands[argv[0]].parse_intermixed_args(argv[1:], Namespace(command=argv[0]))
    if args.command == "calibrate" and not (args.output or args.dry_run):
        commands["calibrate"].error("the following arguments are required: -o/--output")
    return args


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
        metavar="FILE.json",
        help="the calibration to write",
    )
    add(
        "--dry-run",
        action="store_true",
        help="only show how the files pair and how they will be read",
    )
    add("--write-cases", type=Path, metavar="FILE.csv", help="also write the table for --cases")
    add("--images", type=Path, metavar="DIR", help=_SERIES_HELP)
    add("--scores", type=Path, metavar="FILE.csv", help="also write each case's name and score")
    _options(commands["calibrate"], LEVELS, SETS, PROMISES)

    for name in ("apply", "evaluate", "monitor"):
        commands[name].add_argument(
            "calibration", type=Path, metavar="CALIBRATION", help="the file that calibrate wrote"
        )
        _inputs(commands[name], truth=name != "apply")
        commands[name].add_argument(
            "--in-group", metavar="NAME", help="the group that all these cases belong to"
        )
    add = commands["apply"].add_argument
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="the folder to write")
    add("--images", type=Path, metavar="DIR", help="the scans, on whose whole grids the sets grow")
    add(
        "--format",
        default="same",
        choices=OVERLAY_OPTIONS["format"].spec.choices,
        help="of the masks; slicer, dicom (SEG) and rtstruct give one file a case, and crop gives "
        "the cropped scans (default: the prediction's)",
    )
    add(
        "--table",
        type=Path,
        metavar="FILE.csv",
        help="also write each case's volumes, doubt and box",
    )
    add("--resume", action="store_true", help="finish an interrupted run of the same calibration")

    add = commands["evaluate"].add_argument
    add("--json", type=Path, metavar="FILE", help="also write the numbers as JSON")
    add("--report", type=Path, metavar="FILE.html", help="also write a report that opens offline")
    add("--images", type=Path, metavar="DIR", help=f"the scans, for the report, or {_SERIES_HELP}")

    add = commands["monitor"].add_argument
    add(
        "--log",
        type=Path,
        required=True,
        metavar="FILE.csv",
        help="keeps the cases from run to run",
    )
    add(
        "--order",
        metavar="COLUMN",
        help="the column of --cases, or field of a pattern, that says in which order the new cases "
        "came (default: their names)",
    )
    add("--json", type=Path, metavar="FILE", help="also write the evidence over time as JSON")
    add("--report", type=Path, metavar="FILE.html", help="also write a report that opens offline")
    add("--images", type=Path, metavar="DIR", help=_SERIES_HELP)
    commands["monitor"].epilog = "It exits with 3 on an alarm. Without TRUTH, it watches PRED."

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
    add(
        "--compare",
        action="store_true",
        help="try every family and promise that the input allows, smallest set first",
    )
    add("--images", type=Path, metavar="DIR", help=_SERIES_HELP)
    add("--csv", type=Path, metavar="FILE", help="also write the table as CSV")
    _options(commands["study"], SETS, PROMISES)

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
    for name, kind in [("pred", "predicted"), ("truth", "true")][: 1 + truth]:
        text = (
            f"a folder of {kind} masks, one file, or a pattern: '{name}/{{subject}}_{{view}}.nii'"
        )
        parser.add_argument(name, type=Path, nargs="?", metavar=name.upper(), help=text)
    add = _options(parser, READING).add_argument
    add(
        "--cases",
        type=Path,
        metavar="FILE.csv",
        help="in place of the folders: a table with the columns pred, truth, case and subject",
    )
    add(
        "--members",
        nargs="+",
        action="extend",
        metavar="DIR",
        help="other networks' masks of the same cases: folders, patterns, or columns of --cases",
    )
    add("--doubt", metavar="COLUMN", help="the column of --cases that --review goes by")
    add("--group", metavar="COLUMN", help="the column of --cases that names a site or scanner")
    if truth:
        add = _options(parser, PAIRING).add_argument
        add("--subject", metavar="COLUMN", help="the column of --cases that names the patient")
    add = parser.add_argument_group("where the work runs").add_argument
    add("--workers", type=_positive, metavar="N", help="processes (default: the usable cores)")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler whose workers see the same files")


def _options(parser: ArgumentParser, *sections: str) -> Any:
    """Add a flag for each declared option of these sections, and return the last of them."""
    for section in sections:
        group = parser.add_argument_group(section)
        for option in OPTIONS.values():
            if option.spec.section == section:
                group.add_argument(option.flag, **_flag_settings(option))
    return group


def _flag_settings(option: Option) -> dict[str, Any]:
    spec = option.spec
    if option.kind is bool:
        return {"action": "store_true", "help": spec.help}
    return {
        "type": spec.words or (str if option.kind is Any else option.kind),
        "nargs": "+" if spec.words else None,
        "default": spec.default,
        "choices": spec.choices,
        "metavar": spec.metavar,
        "help": spec.help + " (default: %(default)s)" * (spec.default is not None),
    }
