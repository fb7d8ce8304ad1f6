"""What each command does. Those that need more libraries import them when they run."""

from __future__ import annotations

import sys
from argparse import Namespace
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

from monai_consema.batch.apply import Run, apply_table, run_identity
from monai_consema.batch.calibrate import calibrate_table, rescore_found, score_rows
from monai_consema.batch.evaluate import evaluate_table
from monai_consema.batch.study import study_table
from monai_consema.calibration.admission import report_problems
from monai_consema.calibration.diagnosis import diagnose
from monai_consema.cli import text
from monai_consema.cli.dry_run import dry_run
from monai_consema.cli.inputs import executor_from, located, to_apply, to_calibrate
from monai_consema.cli.study_text import comparison_text, study_text
from monai_consema.errors import (
    CaseError,
    SettingsError,
    collecting_warnings,
    printable_lines,
)
from monai_consema.io.cases.loading import needs_grid
from monai_consema.io.cases.survey import checked, prepare, survey
from monai_consema.io.cases.table import CaseTable
from monai_consema.io.finding.case_table import write_case_table
from monai_consema.io.finding.patterns import Pattern, is_pattern
from monai_consema.io.finding.subjects import independence_text, unit_name, with_subjects
from monai_consema.io.writing.atomic import check_outputs, remove_partial_files
from monai_consema.io.writing.tables import write_csv, write_json


def _claim(args: Namespace, table: CaseTable, *outputs: Path | None) -> list[Path]:
    """Check that the outputs may be written, before any work is done."""
    wanted = [path for path in outputs if path]
    elements = map(Path, getattr(args, "element", "").split(","))
    check_outputs(wanted, [*table.inputs, *elements], overwrite=args.overwrite)
    remove_partial_files(wanted)
    return wanted


def _say_written(paths: list[Path]) -> None:
    if paths:
        print(f"Wrote {' and '.join(map(str, paths))}.")


def say_notes(table: CaseTable) -> CaseTable:
    for note in table.notes:
        print(printable_lines(note), file=sys.stderr)
    return table


def run_calibrate(args: Namespace) -> None:
    settings, found = to_calibrate(args)
    results = () if args.dry_run else (args.output, args.scores)
    outputs = _claim(args, found, *results, args.write_cases)
    table = survey(found, settings.reading)
    if args.write_cases or args.dry_run:
        # A full run warns of the names itself, once it knows which cases count.
        with nullcontext() if args.dry_run else collecting_warnings():
            ids = iter(with_subjects([row.id for row in table.cases], table.reading))
        named = table.updated(lambda row: replace(row, id=next(ids)))
    if args.write_cases:
        write_case_table(args.write_cases, named)
    if args.dry_run:
        shown, problems = dry_run(named, settings)
        print(shown)
        _say_written(outputs)
        sys.stdout.flush()
        checked(found, table)
        report_problems([*table.problems, *problems], skip=args.skip_bad_cases)
        return
    table, executor = say_notes(checked(found, table)), executor_from(args)
    calibration, used, aside = calibrate_table(table, settings, executor)
    calibration.save(args.output)
    if args.scores:
        write_csv(args.scores, score_rows(calibration, used, aside))
    diagnoses = diagnose(calibration, used, partial(rescore_found, table, executor))
    print(text.calibration_text(calibration, used, diagnoses))
    _say_written(outputs)


def _check_apart(source: Path, what: str, args: Namespace, run: Run, table: CaseTable) -> None:
    if is_pattern(source):
        pattern = Pattern(source.absolute())
        inside = any(pattern.readings(path.absolute()) for path in run.outputs(table))
    else:
        inside = args.output.resolve().is_relative_to(source.resolve())
    if inside:
        raise SettingsError(
            f"{args.output}: lies in the input folder {source}, where the results would "
            f"replace the {what} or be taken for them. Choose another folder"
        )


def run_apply(args: Namespace) -> None:
    calibration, reading, table = to_apply(args, with_truth=False)
    identity = run_identity(
        args.calibration,
        reading,
        background=args.background,
        ignore_names=args.ignore_names or None,
        by_value=args.by_value or None,
        images=args.images and True,
        format=None if args.format == "same" else args.format,
    )
    run = Run(calibration, reading, located(args, args.output), identity, args.format, args.table)
    say_notes(table)
    if args.pred:
        _check_apart(args.pred, "predictions", args, run, table)
    if args.format == "crop":
        _check_apart(args.images, "scans", args, run, table)
    result = apply_table(
        run, table, executor_from(args), overwrite=args.overwrite, resume=args.resume
    )
    print(text.applied_text(calibration, result, args.output, crops=args.format == "crop"))
    _say_written([args.table] if args.table else [])
    print(text.guarantee_text(calibration), *text.for_which_masks(calibration), sep="\n")
    if result.problems:
        raise CaseError.listing(result.problems, "Mend them, then run again with --resume.")


def run_evaluate(args: Namespace) -> None:
    calibration, reading, table = to_apply(args, with_truth=True)
    sides = (side for row in table.cases for side in (row.pred, row.truth))
    if args.images and not (args.report or table.problems or any(map(needs_grid, sides))):
        raise SettingsError(
            "--images is for DICOM masks, or the pictures of --report, which is not given"
        )
    outputs = _claim(args, table, args.json, args.report)
    evaluation = evaluate_table(
        calibration,
        say_notes(prepare(table, reading)),
        executor_from(args),
        tradeoff=args.report is not None,
    )
    if args.json:
        write_json(args.json, evaluation.to_dict())
    if args.report:
        from monai_consema.report import write_report

        write_report(evaluation, args.report, images=args.images)
    print(text.evaluation_text(evaluation))
    _say_written(outputs)


def run_study(args: Namespace) -> None:
    settings, table = to_calibrate(args)
    outputs = _claim(args, table, args.csv)
    rows, cases = study_table(
        say_notes(prepare(table, settings.reading)),
        settings,
        executor_from(args),
        alphas=args.alpha,
        taus=args.tau,
        runs=args.runs,
        seed=args.seed,
        compare=args.compare,
    )
    if args.csv:
        write_csv(args.csv, rows)
    ids = [case.id for case in cases]
    unit = unit_name(ids)
    print(comparison_text(rows, unit) if args.compare else study_text(rows, unit, risk=args.risk))
    print(independence_text(ids))
    _say_written(outputs)


def run_bundle(args: Namespace) -> None:
    from monai_consema.bundle.overlay_files import write_overlays

    overlays = write_overlays(args.bundle, args.config, overwrite=args.overwrite)
    _say_written(overlays.written)
    for note in overlays.notes:
        print(text.paragraph(note))
    print("\nCalibrate, on labelled cases that the model was not trained on:\n")
    print(f"  {overlays.calibrate_command}\n\nThen segment new images:\n")
    print(f"  {overlays.inference_command}")
