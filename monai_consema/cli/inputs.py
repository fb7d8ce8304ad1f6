"""From parsed arguments to cases, settings and an executor."""

from __future__ import annotations

import json
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.case_checks import plan_for_new_cases
from monai_consema.conformal.families.factory import needs_scan
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.discovery.lookup import index_of, with_members_from
from monai_consema.dataset.discovery.scan_lookup import ImageFolder
from monai_consema.dataset.folds import of_chosen_fold
from monai_consema.dataset.manifest import Manifest, ManifestRow
from monai_consema.dataset.names.stars import expand_stars
from monai_consema.dataset.sources.csv_table import read_manifest
from monai_consema.dataset.sources.folders import manifest_of_paths, member_folders
from monai_consema.errors import SettingsError, error_context
from monai_consema.morphology.element_parsing import parse_element
from monai_consema.options.declarations import OPTIONS
from monai_consema.options.parsing import parse_options
from monai_consema.options.settings import Settings, plan_from, settings_from
from monai_consema.parallel import Executor, usable_cores

if TYPE_CHECKING:
    from monai_consema.inference.writers.writer import Writer


def executor_from(args: Namespace) -> Executor:
    """Return the processes or the cluster that the flags ask for."""
    return Executor(args.workers or usable_cores(), args.scheduler, progress=True)


def located(args: Namespace, path: Path) -> Path:
    """Return a path as the workers need it. A cluster's have their own working folder."""
    return path.absolute() if args.scheduler else path


def cases_from(
    args: Namespace,
    plan: ReadPlan,
    folds: Sequence[str] = (),
    *,
    with_truth: bool = True,
    writer: type[Writer] | None = None,
) -> Manifest:
    """Return the cases that the arguments name, each with its members and its scan.

    ``folds`` are those that a calibration is for, and ``writer`` is the output format, if any.
    """
    in_group = getattr(args, "in_group", None)
    manifest, members = _listed_cases(args, plan, with_truth=with_truth)
    manifest = of_chosen_fold(manifest, plan)
    if in_group:
        manifest = manifest.updated(lambda row: _in_group(row, in_group))
    if plan.members_are_folds:
        members = member_folders(members, folds)
    indexes = [index_of(located(args, Path(name)), labels=plan.structures) for name in members]
    manifest = manifest.updated(partial(with_members_from, indexes))
    manifest.inputs += [file for index in indexes for file in index.files]

    if not args.images:
        if writer and writer.needs_scans:
            raise SettingsError(writer.without_scans)
        return manifest
    images = ImageFolder(located(args, args.images))
    add_scan = partial(
        images.added_to,
        always=plan.needs_scan or not with_truth,
        series_only=writer is not None and writer.needs_series,
        alone=len(manifest.cases) == 1,
    )
    manifest = manifest.updated(add_scan)
    manifest.inputs += images.files
    if plan.prefers_scan:
        return manifest.updated(images.added_if_found)
    if args.command in ("calibrate", "study") and manifest.cases and not plan.needs_scan:
        images.warn_if_unused()
    return manifest


def _listed_cases(
    args: Namespace, plan: ReadPlan, *, with_truth: bool
) -> tuple[Manifest, Sequence[str]]:
    """Return the cases in the folders or the table, and the members that are not its columns."""
    paths = [args.pred, args.truth] if with_truth else [args.pred]
    roles = {role: getattr(args, role) for role in ("subject", "group", "doubt") if role in args}
    members = args.members or []
    has_both = args.cases and any(paths)
    has_neither = not args.cases and not all(paths)
    if has_both or has_neither:
        wanted = "PRED and TRUTH" if with_truth else "PRED"
        raise SettingsError(f"give either {wanted}, or --cases FILE.csv")
    if args.group and getattr(args, "in_group", None):
        raise SettingsError("give either --group COLUMN or --in-group NAME")
    if args.cases:
        table = located(args, args.cases)
        return read_manifest(table, with_truth=with_truth, members=members, **roles)
    if any(roles.values()):
        raise SettingsError(
            "--subject, --group and --doubt name columns of a table, so they need --cases. A "
            "pattern has the fields {subject} and {group}"
        )
    return manifest_of_paths([located(args, path) for path in paths], plan), expand_stars(members)


def _in_group(row: ManifestRow, group: str) -> ManifestRow:
    if row.id.group not in (None, group):
        raise SettingsError(f"is in the group {row.id.group}, but --in-group says {group}")
    return replace(row, id=replace(row.id, group=group))


def to_calibrate(args: Namespace) -> tuple[Settings, Manifest]:
    """Return the settings and the cases, for ``calibrate`` or ``study``."""
    options = _options_in(args) | {"element": _element(args.element)}
    is_study = args.command == "study"
    if is_study:
        # A study takes a list of each, and tries them all.
        del options["alpha"], options["tau"]
    values = parse_options(**options)
    # The settings depend on what the cases come with, so those are listed by a plan of their own.
    plan = plan_from(values)
    if needs_scan(values["family"]):
        plan = replace(plan, needs_scan=True)
    if is_study and args.compare:
        plan = replace(plan, prefers_scan=True)
    manifest = cases_from(args, plan)
    has_doubts = args.doubt is not None or any(row.doubt is not None for row in manifest.rows)
    settings = settings_from(
        values,
        by_subject=args.subject is not None,
        has_members=bool(args.members) or any(row.members for row in manifest.rows),
        has_doubts=has_doubts and not getattr(args, "compare", False),
        also_used=("seed",) if is_study else (),
    )
    return settings, manifest


def to_apply(
    args: Namespace, *, with_truth: bool, writer: type[Writer] | None = None
) -> tuple[Calibration, ReadPlan, Manifest]:
    """Return the calibration, the plan for reading and the cases, for a command that uses one."""
    calibration = Calibration.load(args.calibration)
    if args.in_group:
        calibration.for_group(args.in_group)
    plan = plan_for_new_cases(calibration, parse_options(**_options_in(args)))
    manifest = cases_from(args, plan, calibration.folds, with_truth=with_truth, writer=writer)
    manifest.inputs.append(args.calibration)
    if calibration.groups and not (args.group or any(row.id.group for row in manifest.rows)):
        raise SettingsError(
            f"{args.calibration} has a margin for each group ({', '.join(calibration.groups)}): "
            "pass --in-group NAME, a pattern with {group}, or --cases FILE.csv with --group COLUMN"
        )
    return calibration, plan, manifest


def _options_in(args: Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in OPTIONS if name in args} | {
        "spacing": spacing_from(args)
    }


def spacing_from(args: Namespace) -> Any:
    """Return --spacing as the keyword takes it: one number, one for each axis, or None."""
    return args.spacing[0] if args.spacing and len(args.spacing) == 1 else args.spacing


def _element(text: str) -> Any:
    """Return ``--element`` as the keyword takes it: a name or a chain, with any files read."""
    links = [
        _array_in(Path(item)) if item.lower().endswith((".npy", ".json")) else item
        for item in text.split(",")
    ]
    return links[0] if len(links) == 1 else {"chain": links}


def _array_in(path: Path) -> Any:
    with error_context(path):
        try:
            is_json = path.suffix.lower() == ".json"
            spec = json.loads(path.read_bytes()) if is_json else np.load(path)
        except (OSError, ValueError, EOFError, RecursionError) as error:
            raise SettingsError(f"cannot be read as an element: {error}") from None
        if isinstance(spec, dict) and "format_version" in spec:
            # A calibration may be the only file that still has the array.
            spec = Calibration.from_dict(spec).element
        parse_element(spec)
    return spec
