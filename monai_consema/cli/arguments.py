"""The arguments of each command, and parsing them."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from monai_consema import __version__
from monai_consema.cli.help_intros import PAGES, PROGRAM
from monai_consema.cli.help_layout import (
    EXPORTING,
    FIRST,
    RESULTS,
    RUNNING,
    Flags,
    Formatter,
    flag_settings,
)
from monai_consema.options.declarations import (
    CASES,
    GUARANTEES,
    LEVELS,
    OPTIONS,
    OVERLAY_OPTIONS,
    PAIRING,
    READING,
    SETS,
    SMALLER,
    SUBJECTS,
)

_SCANS = (
    "the scans: what the family guided follows, the series of masks that are DICOM-SEG or "
    "RTSTRUCT, or the grids to resample onto where a ground truth is cropped or absent"
)
_PATTERNS = (
    "Files pair by their names. In place of a folder, give a pattern in quotes, such as "
    "'pred/{subject}_{view}.nii.gz'. The fields {subject} (the patient), {group} (the site), "
    "{structure} and {fold} mean what they say, and * matches what does not matter."
)


def parse(argv: Sequence[str]) -> Namespace:
    """Return the arguments of a command line, or exit with its help or an error."""
    top, commands = parsers()
    if not argv or argv[0] not in commands:
        return top.parse_args(argv)
    # PRED and TRUTH are optional (--cases), and only this call lets flags come before them.
    args = commands[argv[0]].parse_intermixed_args(argv[1:], Namespace(command=argv[0]))
    if args.command == "calibrate" and not (args.output or args.dry_run):
        commands["calibrate"].error("the following arguments are required: -o/--output")
    return args


def parsers() -> tuple[ArgumentParser, dict[str, ArgumentParser]]:
    """Return the program's parser, and each command's by its name."""
    # Abbreviated flags would break as soon as a later release adds a similar one.
    shared: dict[str, Any] = {"allow_abbrev": False, "formatter_class": Formatter}
    top = ArgumentParser(
        prog=PROGRAM,
        description="Grow predicted segmentation masks by a margin, so that they cover the truth "
        f"with the probability that you choose.\n\nexample:\n  {PROGRAM} demo",
        epilog=f"{PROGRAM} COMMAND --help shows an example of each, and its flags.",
        **shared,
    )
    top.add_argument("--version", action="version", version=__version__)
    choices = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {}
    for name, page in PAGES.items():
        commands[name] = choices.add_parser(
            name,
            help=page.summary,
            usage=f"%(prog)s {page.usage}",
            description=f"{page.about}\n\nexample:\n  {PROGRAM} {name} {page.example}",
            add_help=False,
            **shared,
        )
        flags = Flags(page.first.split())
        _COMMANDS[name](flags)
        flags.add(RUNNING, "--overwrite", action="store_true", help="replace existing results")
        flags.add(RUNNING, "-h", "--help", action="help", help="show this help")
        flags.put_in(commands[name])
    return top, commands


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"must be a whole number from 1 up, not {text!r}")
    return int(text)


def _inputs(flags: Flags, *, truth: bool) -> None:
    """Add the flags of every command that reads masks."""
    flags.notes[CASES] = _PATTERNS
    flags.path(FIRST, "pred", "PRED", "the predicted masks: a folder, pattern or file", nargs="?")
    columns = "the columns pred, truth and, if you like, subject" if truth else "the column pred"
    flags.path(
        CASES, "--cases", "FILE.csv", f"in place of folders: a table of files, with {columns}"
    )
    flags.add(
        CASES,
        "--group",
        metavar="COLUMN",
        help="the column of --cases that names each case's site or scanner. Each of those has its "
        "own margins",
    )
    flags.path(CASES, "--images", "DIR", _SCANS)
    if truth:
        flags.path(FIRST, "truth", "TRUTH", "the true masks of the same cases", nargs="?")
        flags.add(
            SUBJECTS,
            "--subject",
            metavar="COLUMN",
            help="the column of --cases that names the patient, so that each counts once",
        )
        flags.options(SUBJECTS, PAIRING)
    flags.options(CASES, READING)
    flags.add(
        RUNNING,
        "--workers",
        type=_positive,
        metavar="N",
        help="how many processes to use (default: one for each core)",
    )
    flags.add(
        RUNNING,
        "--scheduler",
        metavar="ADDRESS",
        help="run on a Dask cluster, whose workers must see the files at the same paths",
    )


def _members_and_doubt(flags: Flags, section: str, *, members: str, doubt: str) -> None:
    """Add ``--members`` and ``--doubt``. The keywords are the end of each one's help."""
    flags.add(
        section,
        "--members",
        nargs="+",
        action="extend",
        metavar="DIR",
        help=f"other networks' masks of the same cases, as folders, patterns or columns of "
        f"--cases. {members}",
    )
    flags.add(
        section,
        "--doubt",
        metavar="COLUMN",
        help=f"the column of --cases with your own number for how doubtful each case is. {doubt}",
    )


def _calibrating(flags: Flags) -> None:
    """Add the flags of the commands that find margins."""
    _inputs(flags, truth=True)
    flags.notes[SMALLER] = (
        "Choose among these on pilot cases, as with the command study. Picking what does best on "
        "the calibration cases voids the guarantee."
    )
    _members_and_doubt(
        flags,
        SMALLER,
        members="The mask grows from their union with PRED, and the promise stays the same",
        doubt="The highest go to --review. It must not depend on the truth",
    )
    flags.options(SETS, SMALLER, GUARANTEES)


def _calibrated(flags: Flags, *, truth: bool) -> None:
    """Add the flags of the commands that read a calibration."""
    flags.path(FIRST, "calibration", "CALIBRATION", "the file that calibrate wrote")
    _inputs(flags, truth=truth)
    flags.add(
        CASES,
        "--in-group",
        metavar="NAME",
        help="the site or scanner of all these cases, if the calibration has margins for several",
    )
    _members_and_doubt(
        flags,
        CASES,
        members="Give those of the same networks as at calibration, or of every fold if it was "
        "for all folds",
        doubt="Give it if the calibration had one",
    )
    flags.reword("--fold", "not needed: the calibration knows its fold, and refuses another")
    if truth:
        flags.reword("--resample", "not needed: the calibration knows whether it resamples")
    flags.notes[READING] = "The threshold and the background are the calibration's by default."


def _over_time(flags: Flags, *, since: str) -> None:
    """Add the flags that say in which order the cases came, and from which one on they count."""
    flags.add(CASES, "--since", metavar="CASE", help=since)
    text = "the log of the monitor that raised the alarm. It says which cases came before --since"
    flags.path(CASES, "--since-log", "FILE.csv", text)
    flags.add(
        CASES,
        "--order",
        metavar="COLUMN",
        help="a column of --cases, or a pattern's field, with each case's date or number "
        "(default: go by their names)",
    )


def _demo(flags: Flags) -> None:
    text = "the folder to write (default: %(default)s)"
    flags.path(FIRST, "-o --output", "DIR", text, default=Path("consema-demo"))


def _calibrate(flags: Flags) -> None:
    _calibrating(flags)
    flags.options(LEVELS)
    flags.path(FIRST, "-o --output", "FILE.json", "the calibration file to write")
    text = "only show how the files pair and will be read"
    flags.add(FIRST, "--dry-run", action="store_true", help=text)
    flags.path(RESULTS, "--scores", "FILE.csv", "also write the margin that each case needed")
    text = "also write the cases as they were paired, to correct and pass to --cases"
    flags.path(RESULTS, "--write-cases", "FILE.csv", text)
    _over_time(
        flags,
        since="use only the cases after this one, such as that of an alarm, and only of subjects "
        "that had none before",
    )


def _apply(flags: Flags) -> None:
    _calibrated(flags, truth=False)
    flags.path(FIRST, "-o --output", "OUT", "the folder for the grown masks", required=True)
    text = "write one HTML page to look through the grown masks, the cases for review first"
    flags.path(FIRST, "--report", "FILE.html", text)
    flags.reword(
        "--images",
        "the scans: shown behind the masks in --report, and needed for DICOM masks, for crops, "
        "for a calibration that is guided or resamples, and to let a cropped prediction grow "
        "beyond its edge",
    )
    for option in (OVERLAY_OPTIONS["format"], OVERLAY_OPTIONS["label_map"]):
        flags.add(RESULTS, option.flag, **flag_settings(option))
    flags.path(FIRST, "--table", "FILE.csv", "also write each case's volumes, doubt and crop")
    flags.reword("--ignore-names", "here, the same as --by-value")
    text = "finish an interrupted run, and keep the masks that it wrote"
    flags.add(RUNNING, "--resume", action="store_true", help=text)


def _evaluate(flags: Flags) -> None:
    _calibrated(flags, truth=True)
    text = "also write a page with the verdict, charts and the hardest cases. It holds patient data"
    flags.path(FIRST, "--report", "FILE.html", text)
    flags.reword(
        "--images",
        "the scans: shown behind the masks in --report, and needed for DICOM masks and for a "
        "calibration that is guided",
    )
    flags.path(FIRST, "--json", "FILE", "also write the numbers as JSON")


def _monitor(flags: Flags) -> None:
    _calibrated(flags, truth=True)
    text = "keeps the cases from run to run; do not edit it"
    flags.path(FIRST, "--log", "FILE.csv", text, required=True)
    flags.path(FIRST, "--report", "FILE.html", "also write a page that charts the cases over time")
    flags.path(FIRST, "--json", "FILE", "also write the numbers as JSON")
    _over_time(
        flags,
        since="watch only the cases after this one, without the calibration's own, and only new "
        "subjects. The log remembers what was left out",
    )
    flags.reword("--allow-unlabelled", "not needed: a prediction waits for its truth")


def _study(flags: Flags) -> None:
    _calibrating(flags)
    flags.add(
        FIRST,
        "--compare",
        action="store_true",
        help="show the best --family for each promise beside the paper's method; --csv gets all "
        "that were tried",
    )
    for name, defaults in [("alpha", "0.1 0.05"), ("tau", "0.9 0.99 0.999")]:
        spec = OPTIONS[name].spec
        text = f"{spec.help} (default: {defaults}; in --compare, {spec.default})"
        flags.add(FIRST, f"--{name}", type=float, nargs="+", metavar=spec.metavar, help=text)
    text = "how many random halves to average (default: 36)"
    flags.add(FIRST, "--runs", type=_positive, default=36, metavar="N", help=text)
    flags.path(FIRST, "--csv", "FILE", "also write all rows as a table")
    flags.reword("--fold", "for predictions from a cross-validation: the one fold to study")


def _bundle(flags: Flags) -> None:
    flags.path(FIRST, "bundle", "BUNDLE_DIR", "the bundle's root folder")
    flags.path(FIRST, "--config", "FILE", "its inference config, if not configs/inference.*")
    text = "the bundle leaves an instance map under the key pred, by a step of its own"
    flags.add(FIRST, "--instances", action="store_true", help=text)
    text = (
        "once it is calibrated: write a copy whose own postprocessing grows the masks, "
        "as MONAI Label and MONAI Deploy need"
    )
    flags.path(FIRST, "--export", "OUT", text)
    text = "the calibration to put into the copy, if not models/conformal.json"
    flags.path(EXPORTING, "--calibration", "FILE.json", text)
    text = "the site or scanner that the copy is for, if the calibration has margins for several"
    flags.add(EXPORTING, "--in-group", metavar="NAME", help=text)
    flags.add(EXPORTING, "--spacing", **flag_settings(OPTIONS["spacing"]))
    text = "do not check that models/model.pt and model.ts hold the weights that were calibrated"
    flags.add(EXPORTING, "--trust-weights", action="store_true", help=text)


_COMMANDS = {
    "demo": _demo,
    "calibrate": _calibrate,
    "apply": _apply,
    "evaluate": _evaluate,
    "monitor": _monitor,
    "study": _study,
    "bundle": _bundle,
}
