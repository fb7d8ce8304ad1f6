"""From parsed arguments to cases, settings and an executor."""

from __future__ import annotations

import json
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from monai_consema.batch.executors import Executor, usable_cores
from monai_consema.calibration.new_cases import reading_for
from monai_consema.calibration.options import OPTIONS
from monai_consema.calibration.settings import Settings, make_settings
from monai_consema.errors import SettingsError, blaming
from monai_consema.io.calibration_file import Calibration
from monai_consema.io.cases.table import CaseTable
from monai_consema.io.finding.case_table import columns_among, read_case_table
from monai_consema.io.finding.folders import list_predictions, pair_folders
from monai_consema.io.finding.images import ImageFolder, with_images
from monai_consema.io.finding.members import MemberFolders, with_members
from monai_consema.io.writing.viewers import NEEDS_SERIES
from monai_consema.masks.reading import Reading
from monai_consema.morphology.parsing import parse_element


def executor_from(args: Namespace) -> Executor:
    return Executor(args.workers or usable_cores(), args.scheduler, progress=True)


def located(args: Namespace, path: Path) -> Path:
    """A cluster's workers have their own working folder."""
    return path.absolute() if args.scheduler else path


def cases_from(args: Namespace) -> CaseTable:
    with_truth = hasattr(args, "truth")
    roots = [args.pred, args.truth] if with_truth else [args.pred]
    subject, in_group = getattr(args, "subject", None), getattr(args, "in_group", None)
    if any(roots) if args.cases else not all(roots):
        wanted = "PRED and TRUTH" if with_truth else "PRED"
        raise SettingsError(f"give either {wanted}, or --cases FILE.csv")
    if args.group and in_group:
        raise SettingsError("give either --group COLUMN or --in-group NAME")
    members = args.members or []
    columns = columns_among(located(args, args.cases), members) if args.cases else []
    folders = [name for name in members if name not in columns]
    if args.cases:
        listed = read_case_table(
            located(args, args.cases),
            with_truth=with_truth,
            subject=subject,
            group=args.group,
            members=columns,
            doubt=args.doubt,
        )
    elif subject or args.group or args.doubt:
        raise SettingsError(
            "--subject, --group and --doubt name columns of a table, so they need --cases"
        )
    else:
        roots = [located(args, root) for root in roots]
        listed = pair_folders(*roots) if with_truth else list_predictions(*roots)
    if in_group:
        listed.cases = [replace(case, id=replace(case.id, group=in_group)) for case in listed.cases]
    if folders:
        listed = with_members(listed, MemberFolders(located(args, Path(name)) for name in folders))
    writes_dicom = getattr(args, "format", None) == "dicom"
    if args.images:
        images = ImageFolder(located(args, args.images))
        listed = with_images(listed, images, every_case=not with_truth, series_only=writes_dicom)
    elif writes_dicom:
        raise SettingsError(NEEDS_SERIES)
    return listed


def settings_from(args: Namespace, *, without: tuple[str, ...] = ()) -> Settings:
    options = _options_in(args) | {"element": _element(args.element)}
    kept = {name: value for name, value in options.items() if name not in without}
    return make_settings(
        by_subject=args.subject is not None,
        has_members=bool(args.members),
        has_doubts=args.doubt is not None and not getattr(args, "compare", False),
        **kept,
    )


def calibration_from(args: Namespace) -> tuple[Calibration, Reading]:
    calibration = Calibration.load(args.calibration)
    if calibration.groups and not (args.group or args.in_group):
        raise SettingsError(
            f"{args.calibration} has a margin for each group ({', '.join(calibration.groups)}): "
            "pass --in-group NAME, or --cases FILE.csv with --group COLUMN"
        )
    if args.in_group:
        calibration.for_group(args.in_group)
    return calibration, reading_for(calibration, **_options_in(args))


def _options_in(args: Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in OPTIONS if name in args} | {
        "spacing": _spacing(args)
    }


def _spacing(args: Namespace) -> Any:
    return args.spacing[0] if args.spacing and len(args.spacing) == 1 else args.spacing


def _element(text: str) -> Any:
    """A name, a chain, or files of arrays in place of names."""
    links = [
        _array_in(Path(item)) if item.lower().endswith((".npy", ".json")) else item
        for item in text.split(",")
    ]
    return links[0] if len(links) == 1 else {"chain": links}


def _array_in(path: Path) -> Any:
    with blaming(path):
        try:
            is_json = path.suffix.lower() == ".json"
            spec = json.loads(path.read_bytes()) if is_json else np.load(path)
        except (OSError, ValueError, EOFError, RecursionError) as error:
            raise SettingsError(f"cannot be read as an element: {error}") from None
        parse_element(spec)
    return spec
