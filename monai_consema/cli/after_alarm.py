"""The two commands to run after an alarm: calibrate on the later cases, and watch anew."""

from __future__ import annotations

import itertools
import os
import re
import shlex
import subprocess
from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from monai_consema.calibration.calibration import Calibration
from monai_consema.cli.arguments import parse
from monai_consema.cli.help_intros import PROGRAM
from monai_consema.data.labels import union_text
from monai_consema.dataset.manifest import Manifest
from monai_consema.dataset.sources.folders import member_folders
from monai_consema.monitoring.drift_tests import Monitoring

#: The arguments of monitor that are not passed on as they are.
_NOT_CARRIED = (
    *("command", "calibration", "pred", "truth", "log", "json", "report", "overwrite"),
    # The new calibration is for these cases alone, so it has no group or fold to choose from.
    *("in_group", "fold"),
)


def next_commands(args: Namespace, result: Monitoring, table: Manifest) -> list[str]:
    """Return the commands that follow an alarm of this run of monitor; none without an alarm.

    They keep the calibration's options and the user's flags, and write only new files.
    """
    if result.alarm_case is None:
        return []
    calibration = result.calibration
    carried = _given_flags(args) | {"since": result.alarm_case, "since_log": args.log}
    if calibration.terms.all_folds:
        carried["members"] = _other_folds(
            member_folders(args.members or [], calibration.folds), table
        )
    elif any(row.id.fold for row in table.cases):
        carried["fold"] = calibration.terms.fold
    outputs = _unused_names(
        {"output": args.calibration, "log": args.log, "json": args.json, "report": args.report}
    )
    new_calibration = outputs.pop("output")
    folders = [folder for folder in (args.pred, args.truth) if folder]

    options = _options_of(calibration, args.calibration)
    # Predictions may be waiting for their ground truths.
    calibrate_flags = {"output": new_calibration, **options, **carried, "allow_unlabelled": True}
    labelled = [*folders, "TRUTH"] if len(folders) == 1 else folders
    monitor_flags = outputs | carried
    if not result.with_truths:
        # Only their ground truths would show which of the later cases have calibrated.
        monitor_flags["since"] = result.last_case
    return [
        _command_line("calibrate", labelled, calibrate_flags),
        _command_line("monitor", [new_calibration, *folders], monitor_flags),
    ]


def _other_folds(members: Sequence[str], table: Manifest) -> list[str]:
    """Return the folds' folders or columns, without the one that is the prediction itself.

    On new cases, the folds are ordinary members, among which the prediction must not be.
    """
    if not table.cases:
        return list(members)
    row = table.cases[0]
    pred = os.path.realpath(str(row.pred))
    return [
        name
        for name, mask in zip(members, row.members, strict=False)
        if os.path.realpath(str(mask)) != pred
    ]


def _defaults(command: str) -> dict[str, Any]:
    """Return the default of each argument of ``calibrate`` or ``monitor``."""
    required = {"calibrate": ["--dry-run"], "monitor": ["FILE", "--log", "FILE"]}
    return vars(parse([command, *required[command]]))


def _given_flags(args: Namespace) -> dict[str, Any]:
    """Return the flags that the user gave, and that hold for the next commands too."""
    defaults = _defaults("monitor")
    return {
        name: value
        for name, value in vars(args).items()
        if name not in _NOT_CARRIED and value != defaults[name]
    }


def _options_of(calibration: Calibration, file: Path) -> dict[str, Any]:
    """Return the values of the flags that a calibration was made with, as its file has them."""
    options = asdict(calibration.terms)
    del options["by_subject"], options["fold"]
    options |= {"family": calibration.family.name, **calibration.family.parameters}
    if not isinstance(options.get("element", ""), str):
        options["element"] = file
    if calibration.instances:
        # It settles how the masks are read, and takes none of the options below.
        return options
    return options | {
        "intervals": [quantity.name for quantity in calibration.quantities],
        "labels": [label.as_flag for label in calibration.calibrated_labels],
        "truth_labels": [
            f"{label.name}={union_text([*label.values, *label.segments])}"
            for label in calibration.truth_labels
        ],
        "threshold": calibration.threshold,
        "channels": calibration.channels[1] if calibration.channels else None,
        "background": calibration.background,
        "ignore": list(calibration.ignore),
        "resample": calibration.resample,
    }


def _unused_names(files: Mapping[str, Path | None]) -> dict[str, Path]:
    """Return a successor for each file, all with the first number that none has yet.

    log.csv gives log-2.csv, and that gives log-3.csv.
    """
    for number in itertools.count(2):
        successors = {}
        for flag, file in files.items():
            if file:
                stem = re.sub(r"-[0-9]$", "", file.stem)
                successors[flag] = file.with_name(f"{stem}-{number}{file.suffix}")
        if not any(map(os.path.lexists, successors.values())):
            break
    return successors


def _command_line(command: str, positional: Sequence[object], flags: Mapping[str, Any]) -> str:
    """Return a command as it is typed in this system's shell, without flags at their default."""
    defaults = _defaults(command)
    words = [PROGRAM, command, *map(str, positional)]
    for name, value in flags.items():
        if value in (defaults[name], None, []):
            continue
        flag = "--" + name.replace("_", "-")
        if value is True:
            words.append(flag)
        elif isinstance(value, list):
            words += [flag, *map(str, value)]
        elif str(value).startswith("-"):
            words.append(f"{flag}={value}")
        else:
            words += [flag, str(value)]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
