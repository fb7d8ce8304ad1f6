"""The command calibrate."""

from __future__ import annotations

import math
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

from monai_consema.calibration.calibrate import calibrate_manifest, score_table_rows
from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.diagnosis import Diagnosis, diagnose, rescore_found
from monai_consema.calibration.entries import LabelMargin
from monai_consema.calibration.review_rate import ReviewRate, with_labels_in_review
from monai_consema.calibration.scores import CaseScores
from monai_consema.cli import text
from monai_consema.cli.dry_run import dry_run
from monai_consema.cli.inputs import executor_from, to_calibrate
from monai_consema.cli.margin_advice import advice_for
from monai_consema.cli.outputs import claim, say_notes, say_written
from monai_consema.conformal.lesions import WHOLE_TRUTH
from monai_consema.dataset.loading.headers import check_pairing, read_headers
from monai_consema.dataset.manifest import report_problems
from monai_consema.dataset.sources.csv_table import write_manifest
from monai_consema.dataset.subjects import independence_text, with_subjects
from monai_consema.errors import collecting_warnings
from monai_consema.files.csv_writing import write_csv
from monai_consema.report.headings import CAVEAT, settings_line
from monai_consema.text import abbreviate, pluralize, readable


def run_calibrate(args: Namespace) -> None:
    settings, found = to_calibrate(args)
    results = () if args.dry_run else (args.output, args.scores)
    outputs = claim(args, found, *results, args.write_cases)
    table = read_headers(found, settings.plan)
    if args.write_cases or args.dry_run:
        # A full run warns of the names itself, once it knows which cases count.
        with nullcontext() if args.dry_run else collecting_warnings():
            ids = iter(with_subjects([row.id for row in table.cases], table.plan))
        named = table.updated(lambda row: replace(row, id=next(ids)))
    if args.write_cases:
        write_manifest(args.write_cases, named)
    if args.dry_run:
        shown, problems = dry_run(named, settings)
        print(shown)
        say_written(outputs)
        sys.stdout.flush()
        check_pairing(found, table)
        report_problems([*table.problems, *problems], skip=args.skip_bad_cases)
        return
    table, executor = say_notes(check_pairing(found, table)), executor_from(args)
    fitted = calibrate_manifest(table, settings, executor)
    calibration, used = fitted.calibration, fitted.used
    calibration.save(args.output)
    if args.scores:
        write_csv(args.scores, score_table_rows(fitted))
    diagnoses = diagnose(calibration, used, partial(rescore_found, table, executor))
    print(_summary(calibration, used, diagnoses))
    say_written(outputs)


def _summary(
    calibration: Calibration, cases: Sequence[CaseScores], diagnoses: Sequence[Diagnosis]
) -> str:
    known = {id(diagnosis.entry): diagnosis for diagnosis in diagnoses}
    reviewed = with_labels_in_review(calibration, cases if calibration.terms.review else [])

    def review_cells(entry: LabelMargin) -> dict[str, str]:
        if entry.review is None:
            return {}
        own = (pair for pair in reviewed if pair[0].id.group == entry.group)
        review_rate = ReviewRate.of(calibration, own, entry.label.name)
        return {
            "review from doubt": f"{entry.review.limit:.3g}",
            "to review": f"{review_rate.sent} of {review_rate.cases}",
        }

    rows = [
        {
            **({} if entry.group is None else {"group": entry.group}),
            "label": entry.label.text,
            "margin": calibration.margin_text(entry.margin),
            **(_scale_cells(calibration, known[id(entry)]) if known else {}),
            f"{calibration.terms.unit}s": len(entry.scores),
            **review_cells(entry),
            "cases without it"
            if calibration.terms.loss.scope == WHOLE_TRUTH
            else "not counted": entry.absent,
            "empty predictions": entry.empty_predictions,
        }
        for entry in calibration.entries
    ]
    notes = [independence_text([case.id for case in cases])]
    if reviewed:
        notes.append(text.paragraph(ReviewRate.of(calibration, reviewed).text(calibration)))
    if calibration.uncalibrated:
        rare = abbreviate(f"{label.text} has {n}" for label, n in calibration.uncalibrated)
        notes.append(f"Labels with too few cases are uncalibrated, and get no output: {rare}.")
    if calibration.ignore:
        notes.append(
            f"Voxels of the truth marked {abbreviate(calibration.ignore)} count for nothing."
        )
    if calibration.unlabelled_cases:
        notes.append(
            "Left out for lack of a truth: "
            f"{pluralize(calibration.unlabelled_cases, 'prediction')}."
        )
    if calibration.set_aside_cases:
        aside = pluralize(calibration.set_aside_cases, "other case")
        notes.append(f"The family {calibration.family.short_name} was chosen on {aside}.")
    if calibration.skipped_cases:
        notes.append(f"Left out as unusable: {pluralize(calibration.skipped_cases, 'case')}.")
    head = f"Calibrated on {pluralize(calibration.cases, 'case')}: {settings_line(calibration)}."
    advice = [f"\n{text.paragraph(line)}" for line in advice_for(calibration, diagnoses)]
    return "\n".join(
        [
            head,
            "",
            text.table(rows),
            "",
            *notes,
            text.guarantee_text(calibration.guarantee),
            CAVEAT,
            *text.for_which_masks(calibration),
            *advice,
        ]
    )


def _scale_cells(calibration: Calibration, diagnosis: Diagnosis) -> dict[str, str]:
    radius = (
        "-"
        if math.isnan(diagnosis.radius)
        else f"{readable(diagnosis.radius)} {diagnosis.radius_unit}"
    )
    median = (
        {}
        if calibration.terms.risk
        else {"median score": calibration.margin_text(diagnosis.median_score)}
    )
    return {**median, "typical radius": radius}
