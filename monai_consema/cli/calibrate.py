"""The command calibrate."""

from __future__ import annotations

import math
import sys
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from monai_consema.calibration.calibrate import Fitted, calibrate_manifest, score_table_rows
from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.large_margin_diagnosis import Diagnosis, diagnose, rescore_found
from monai_consema.calibration.review_rate import ReviewRate, with_labels_in_review
from monai_consema.calibration.scores import CaseScores, Scores
from monai_consema.cli import text
from monai_consema.cli.dry_run import dry_run
from monai_consema.cli.inputs import executor_from, to_calibrate
from monai_consema.cli.margin_advice import advice_for
from monai_consema.cli.output_checks import prepare_outputs, print_notes, print_written
from monai_consema.conformal.lesions import WHOLE_TRUTH
from monai_consema.data.truth_labels import truth_labels_text
from monai_consema.dataset.history.since import Since, cases_to_calibrate
from monai_consema.dataset.loading.header_checks import check_pairing, read_headers
from monai_consema.dataset.manifest import Manifest, report_problems
from monai_consema.dataset.sources.csv_table import write_manifest
from monai_consema.dataset.subject_inference import independence_text, with_subjects
from monai_consema.errors import collecting_warnings
from monai_consema.files.csv_writing import write_csv
from monai_consema.options.settings import Settings
from monai_consema.report.instance_wording import unmatched_cells
from monai_consema.report.interval_wording import guarantee_lines, typical_example
from monai_consema.report.settings_line import CAVEAT, settings_line
from monai_consema.text import abbreviate, format_number, pluralize


def run_calibrate(args: Namespace) -> None:
    """Run ``monai-consema calibrate``."""
    settings, listed = to_calibrate(args)
    if args.since_log:
        listed.inputs.append(args.since_log)
    since = Since.of(args.since, args.since_log)
    listed = cases_to_calibrate(listed, settings.plan, since, args.order)
    results = () if args.dry_run else (args.output, args.scores)
    outputs = prepare_outputs(args, listed, *results, args.write_cases)
    manifest = read_headers(listed, settings.plan)
    if args.dry_run:
        _run_dry(args, settings, listed, manifest, outputs)
        return
    if args.write_cases:
        # A full run warns of the names itself, once it knows which cases count.
        with collecting_warnings():
            named = _with_subjects(manifest)
        write_manifest(args.write_cases, named)

    manifest, executor = print_notes(check_pairing(listed, manifest)), executor_from(args)
    fitted = calibrate_manifest(manifest, settings, executor)
    calibration, used = fitted.calibration, fitted.used
    calibration.save(args.output)
    if args.scores:
        write_csv(args.scores, score_table_rows(fitted))
    diagnoses = diagnose(calibration, used, partial(rescore_found, manifest, executor))
    print(_summary(fitted, diagnoses))
    print_written(outputs)


def _run_dry(
    args: Namespace, settings: Settings, listed: Manifest, manifest: Manifest, outputs: list[Path]
) -> None:
    """Show how the cases pair and will be read, and only then raise what is wrong with them."""
    named = _with_subjects(manifest)
    if args.write_cases:
        write_manifest(args.write_cases, named)
    shown, problems = dry_run(named, settings)
    print(shown)
    print_written(outputs)
    sys.stdout.flush()
    check_pairing(listed, manifest)
    report_problems([*manifest.problems, *problems], skip=args.skip_bad_cases)


def _with_subjects(manifest: Manifest) -> Manifest:
    """Return the manifest with the subjects that its files show."""
    ids = iter(with_subjects([row.id for row in manifest.cases], manifest.plan))
    return manifest.updated(lambda row: replace(row, id=next(ids)))


def _summary(fitted: Fitted, diagnoses: Sequence[Diagnosis]) -> str:
    """Return all that the command prints: the margins, the guarantees and any advice."""
    calibration, cases = fitted.calibration, fitted.used
    reviewed = with_labels_in_review(calibration, cases) if calibration.terms.review else []
    lines = [
        f"Calibrated on {pluralize(calibration.cases, 'case')}: {settings_line(calibration)}.",
        "",
        text.table([_table_row(calibration, diagnosis, reviewed) for diagnosis in diagnoses]),
        "",
        independence_text([case.id for case in cases]),
    ]
    if calibration.scan:
        lines.append(f"Each scan has {pluralize(calibration.scan.channels, 'channel')}.")
    if calibration.truth_labels:
        mapping = truth_labels_text(calibration.calibrated_labels, calibration.truth_labels)
        lines.append(text.paragraph(mapping))
    if reviewed:
        lines.append(text.paragraph(ReviewRate.of(calibration, reviewed).text(calibration)))
    lines += _notes_on_left_out(calibration)
    lines += [text.guarantee_text(calibration.guarantee), CAVEAT]
    lines += _interval_lines(calibration, Scores([*cases, *fitted.set_aside]))
    lines += text.for_which_masks(calibration)
    for advice in advice_for(calibration, diagnoses):
        lines += ["", text.paragraph(advice)]
    return "\n".join(lines)


def _interval_lines(calibration: Calibration, cases: Scores) -> list[str]:
    """Return each interval's guarantee, with a typical case of each label as an example."""
    lines = []
    for place, guarantee in enumerate(guarantee_lines(calibration)):
        lines += ["", guarantee]
        for entry in calibration.entries:
            example = typical_example(entry, entry.quantities[place], cases)
            lines.append(f"  For {entry.text}, {example}.")
    if lines:
        lines += ["", "apply --table gives these for each new case."]
    return lines


def _table_row(
    calibration: Calibration, diagnosis: Diagnosis, reviewed: Sequence[tuple[CaseScores, list[str]]]
) -> dict[str, Any]:
    """Return the cells of one entry. ``reviewed`` has each case with its labels in review."""
    entry, guarantee = diagnosis.entry, calibration.terms
    cells: dict[str, Any] = {} if entry.group is None else {"group": entry.group}
    cells |= {"label": entry.label.text, "margin": calibration.margin_text(entry.margin)}
    if not guarantee.controls_risk:
        cells["median score"] = calibration.margin_text(diagnosis.median_score)
    if math.isnan(diagnosis.radius):
        cells["typical radius"] = "-"
    else:
        cells["typical radius"] = f"{format_number(diagnosis.radius)} {diagnosis.radius_unit}"
    cells["mean Dice"] = "-" if entry.mean_dice is None else f"{entry.mean_dice:.2f}"
    cells[f"{guarantee.unit}s"] = len(entry.scores)
    if entry.review:
        in_group = [(case, sent) for case, sent in reviewed if case.id.group == entry.group]
        review_rate = ReviewRate.of(calibration, in_group, entry.label.name)
        cells["review from doubt"] = f"{entry.review.limit:.3g}"
        cells["to review"] = f"{review_rate.sent} of {review_rate.cases}"
    if entry.instances:
        return cells | unmatched_cells(entry.instances) | {"not counted": entry.absent}
    absent = "cases without it" if guarantee.loss.scope == WHOLE_TRUTH else "not counted"
    return cells | {absent: entry.absent, "empty predictions": entry.empty_predictions}


def _notes_on_left_out(calibration: Calibration) -> list[str]:
    """Say which labels, voxels and cases took no part in the margins."""
    notes = []
    if calibration.uncalibrated:
        rare = abbreviate(f"{label.text} has {n}" for label, n in calibration.uncalibrated)
        notes.append(f"Labels with too few cases are uncalibrated, and get no output: {rare}.")
    if calibration.ignore:
        marks = abbreviate(calibration.ignore)
        notes.append(f"Voxels of the truth marked {marks} count for nothing.")
    if calibration.unlabelled_cases:
        unlabelled = pluralize(calibration.unlabelled_cases, "prediction")
        notes.append(f"Left out for lack of a truth: {unlabelled}.")
    if calibration.set_aside_cases:
        aside = pluralize(calibration.set_aside_cases, "other case")
        notes.append(f"The family {calibration.family.short_name} was chosen on {aside}.")
    if calibration.skipped_cases:
        notes.append(f"Left out as unusable: {pluralize(calibration.skipped_cases, 'case')}.")
    return notes
