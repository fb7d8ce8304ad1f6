"""The command apply."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from statistics import fmean

from monai_consema.cli.inputs import executor_from, located, to_apply
from monai_consema.cli.output_checks import print_notes, print_written
from monai_consema.cli.text import for_which_masks, guarantee_text
from monai_consema.dataset.manifest import Manifest
from monai_consema.dataset.names.patterns import Pattern, is_pattern
from monai_consema.errors import CaseError, SettingsError, noting_warnings, warn
from monai_consema.inference.apply import Applied, ApplyRun, apply_manifest, run_identity
from monai_consema.inference.case_lists import REVIEW_LIST
from monai_consema.inference.label_map import LabelMapper
from monai_consema.inference.writers.writer import writer_class
from monai_consema.messages import Message
from monai_consema.report.interval_wording import guarantee_lines
from monai_consema.text import abbreviate, pluralize, printable


def run_apply(args: Namespace) -> None:
    """Run ``monai-consema apply``."""
    with noting_warnings() as warnings:
        run, table, result = _applied(args)
    calibration = run.calibration
    if args.report:
        from monai_consema.report.apply_page import write_applied_report

        write_applied_report(args.report, run, table, result, warnings, executor_from(args))
    print(_summary(run, result, args.output))
    print_written([path for path in (args.table, args.report) if path])
    print(guarantee_text(run.guarantee), *_interval_lines(run, result), sep="\n")
    for line in for_which_masks(calibration):
        print(line)
    if result.problems:
        raise CaseError.listing(result.problems, "Mend them, then run again with --resume.")


def _interval_lines(run: ApplyRun, applied: Applied) -> list[str]:
    """Return the guarantees of the intervals that were written, or say how to get them."""
    if not (run.calibration.quantities and applied.done):
        return []
    if not (run.volumes or run.report):
        return ["The calibration has intervals too. To write them, add --resume --table FILE.csv."]
    return guarantee_lines(run.calibration)


def _applied(args: Namespace) -> tuple[ApplyRun, Manifest, Applied]:
    """Check the arguments, and write the sets of all cases."""
    calibration, plan, table = to_apply(args, with_truth=False, writer=writer_class(args.format))
    identity = run_identity(
        args.calibration,
        plan,
        background=args.background,
        ignore_names=args.ignore_names or None,
        by_value=args.by_value or None,
        images=args.images and True,
        format=None if args.format == "same" else args.format,
        label_map=args.label_map or None,
    )
    folder = located(args, args.output)
    run = ApplyRun(
        calibration, plan, folder, identity, args.format, args.table, args.report, args.label_map
    )
    print_notes(table)
    if args.pred:
        _check_apart(args.pred, "predictions", args, run, table)
    if run.writer.is_crop:
        _check_apart(args.images, "scans", args, run, table)
    family = calibration.family
    if everything := [e.text for e in calibration.entries if family.takes_everything(e.margin)]:
        warn(
            Message(
                abbreviate(everything),
                "the margin is infinite or takes every voxel, so the set is "
                "the whole image (and a core is empty)",
            )
        )
    result = apply_manifest(
        run, table, executor_from(args), overwrite=args.overwrite, resume=args.resume
    )
    return run, table, result


def _check_apart(source: Path, what: str, args: Namespace, run: ApplyRun, table: Manifest) -> None:
    """Refuse an output folder whose files would be found among the inputs in ``source``."""
    if is_pattern(source):
        pattern = Pattern(source.absolute())
        inside = any(pattern.readings(path.absolute()) for path in run.outputs(table))
    else:
        inside = args.output.resolve().is_relative_to(source.resolve())
    if inside:
        raise SettingsError(
            Message(
                args.output,
                f"lies in the input folder {source}, where the results would "
                f"replace the {what} or be taken for them. Choose another folder",
            )
        )


def _summary(run: ApplyRun, applied: Applied, folder: Path) -> str:
    """Say what was written, and which cases need a look."""
    calibration, crops = run.calibration, run.writer.is_crop
    fresh = [done for done in applied.done if done.case not in applied.already_done]
    written = sum(any(checksum is not None for checksum in done.outputs.values()) for done in fresh)
    if crops:
        what, lacking = "cropped scans", "no crop"
    elif calibration.instances:
        what, lacking = "instance maps", ""
    elif run.label_map:
        what, lacking = "label maps", "the doubtful labels not grown"
    else:
        what, lacking = "conformal masks", "no mask for the doubtful labels"
    lines = [f"Wrote the {what} of {pluralize(written, 'case')} to {folder}."]
    if run.label_map and not calibration.instances:
        values = LabelMapper.of(calibration).values
        if named := [f"{name} = {value}" for name, value in values.items() if name != str(value)]:
            lines.append(f"Their values: {abbreviate(named)}.")
    if applied.already_done:
        lines.append(f"Already done: {pluralize(len(applied.already_done), 'case')}.")
    if flagged := [printable(done.case) for done in applied.done if done.flagged]:
        lines.append(f"Flagged, for an empty prediction: {', '.join(flagged)}.")
    if kept := [done.crop.kept_share for done in applied.done if done.crop]:
        lines.append(f"A crop keeps {fmean(kept):.1%} of its scan, on average.")
    if crops or calibration.family.is_crop:
        unseen = [
            done.case
            for done in applied.done
            if any(not (row.predicted or row.in_review) for row in done.labels)
        ]
        if unseen:
            lines.append(f"With an empty prediction, which may keep all: {abbreviate(unseen)}.")
    if calibration.terms.review is not None:
        reviewed = sum(any(row.in_review for row in done.labels) for done in applied.done)
        lines.append(
            f"Sent to review, with {lacking}: {reviewed} of "
            f"{pluralize(len(applied.done), 'case')}. See {folder / REVIEW_LIST}."
        )
    return "\n".join(lines)
