"""What each command does. Those that need more libraries import them when they run."""

from __future__ import annotations

import sys
from argparse import Namespace
from functools import partial
from pathlib import Path

from monai_consema.batch.apply import Run, apply_files, run_identity
from monai_consema.batch.calibrate import calibrate_files, rescore_found, score_rows
from monai_consema.batch.evaluate import evaluate_files
from monai_consema.batch.preparation import Prepared, prepare
from monai_consema.batch.study import study_files
from monai_consema.calibration.admission import report_problems
from monai_consema.calibration.diagnosis import diagnose
from monai_consema.cli import text
from monai_consema.cli.dry_run import dry_run
from monai_consema.cli.inputs import (
    calibration_from,
    cases_from,
    executor_from,
    located,
    settings_from,
)
from monai_consema.cli.study_text import comparison_text, study_text
from monai_consema.errors import CaseError, SettingsError, counted, printable
from monai_consema.io.cases.table import CaseTable, paths_of
from monai_consema.io.formats.dicom.planes import is_segmentation
from monai_consema.io.writing.atomic import check_outputs
from monai_consema.io.writing.label_rows import REVIEW_LIST, table_row
from monai_consema.io.writing.tables import write_csv, write_json
from monai_consema.masks.reading import Reading


def _claim(args: Namespace, listed: CaseTable, *outputs: Path | None) -> list[Path]:
    """Check that the outputs may be written, before any work is done."""
    wanted = [path for path in outputs if path]
    elements = map(Path, getattr(args, "element", "").split(","))
    check_outputs(wanted, [*listed.inputs, *elements], overwrite=args.overwrite)
    return wanted


def _say_written(paths: list[Path]) -> None:
    if paths:
        print(f"Wrote {' and '.join(map(str, paths))}.")


def _prepare(args: Namespace, listed: CaseTable, reading: Reading) -> Prepared:
    prepared = prepare(
        listed, reading, skip_bad_cases=args.skip_bad_cases, allow_unlabelled=args.allow_unlabelled
    )
    for note in [*text.passed_over_notes(listed), *prepared.survey.notes]:
        print(note, file=sys.stderr)
    return prepared


def run_calibrate(args: Namespace) -> None:
    settings, listed = settings_from(args), cases_from(args)
    if args.dry_run:
        shown, problems = dry_run(listed, settings)
        print(shown, flush=True)
        skip = args.skip_bad_cases
        prepare(
            listed, settings.reading, skip_bad_cases=skip, allow_unlabelled=args.allow_unlabelled
        )
        report_problems(problems, skip=skip)
        return
    outputs = _claim(args, listed, args.output, args.scores)
    prepared = _prepare(args, listed, settings.reading)
    executor = executor_from(args)
    calibration, measurements = calibrate_files(prepared, settings, executor)
    calibration.save(args.output)
    if args.scores:
        write_csv(args.scores, score_rows(calibration, measurements))
    diagnoses = diagnose(calibration, measurements, partial(rescore_found, prepared, executor))
    print(text.calibration_text(calibration, diagnoses))
    _say_written(outputs)


def run_apply(args: Namespace) -> None:
    (calibration, reading), listed = calibration_from(args), cases_from(args)
    listed.inputs.append(args.calibration)
    if args.pred and args.output.resolve().is_relative_to(args.pred.resolve()):
        raise SettingsError(
            f"{args.output}: lies in the input folder {args.pred}, where the results would "
            "replace the predictions or be taken for them. Choose another folder"
        )
    identity = run_identity(
        args.calibration,
        reading,
        background=args.background,
        ignore_names=args.ignore_names or None,
        images=args.images and True,
        format=None if args.format == "same" else args.format,
    )
    run = Run(calibration, reading, located(args, args.output), identity, args.format)
    if args.table:
        taken = [
            args.output / REVIEW_LIST,
            *(path for case in listed.cases for path in run.paths(case)),
        ]
        check_outputs([*taken, args.table], listed.inputs, overwrite=True)
        check_outputs([args.table], [], overwrite=args.overwrite or args.resume)
    result = apply_files(
        run, listed, executor_from(args), overwrite=args.overwrite, resume=args.resume
    )
    if args.table:
        write_csv(
            args.table,
            [table_row(done.case, row, calibration) for done in result.done for row in done.labels],
        )
    written = sum(
        not all(row.in_review for row in done.labels)
        for done in result.done
        if done.case not in result.already_done
    )
    print(f"Wrote the conformal masks of {counted(written, 'case')} to {args.output}.")
    if result.already_done:
        print(f"Already done: {counted(len(result.already_done), 'case')}.")
    if flagged := [printable(done.case) for done in result.done if done.flagged]:
        print(f"Flagged, for an empty prediction: {', '.join(flagged)}.")
    if calibration.promise.review is not None:
        reviewed = sum(any(row.in_review for row in done.labels) for done in result.done)
        print(
            f"Sent to review, with no mask for the doubtful labels: {reviewed} of "
            f"{counted(len(result.done), 'case')}. See {args.output / REVIEW_LIST}."
        )
    _say_written([args.table] if args.table else [])
    print(text.guarantee_text(calibration))
    if result.problems:
        raise CaseError.listing(result.problems, "Mend them, then run again with --resume.")


def run_evaluate(args: Namespace) -> None:
    (calibration, reading), listed = calibration_from(args), cases_from(args)
    sides = (
        path for case in listed.cases for side in (case.pred, case.truth) for path in paths_of(side)
    )
    if args.images and not (args.report or listed.problems or any(map(is_segmentation, sides))):
        raise SettingsError(
            "--images is for DICOM-SEG, or the pictures of --report, which is not given"
        )
    listed.inputs.append(args.calibration)
    outputs = _claim(args, listed, args.json, args.report)
    evaluation = evaluate_files(
        calibration,
        _prepare(args, listed, reading),
        executor_from(args),
        skip_bad_cases=args.skip_bad_cases,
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
    settings, listed = settings_from(args, without=("alpha", "tau")), cases_from(args)
    outputs = _claim(args, listed, args.csv)
    rows = study_files(
        _prepare(args, listed, settings.reading),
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
    print(comparison_text(rows) if args.compare else study_text(rows, risk=args.risk))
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
