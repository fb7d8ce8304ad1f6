"""What each command does. Those that need more libraries import them when they run."""

from __future__ import annotations

import sys
from argparse import Namespace
from pathlib import Path

from monai_consema.batch.apply import Run, apply_files, run_identity
from monai_consema.batch.calibrate import calibrate_files, score_rows
from monai_consema.batch.evaluate import evaluate_files
from monai_consema.batch.preparation import Prepared, prepare
from monai_consema.batch.study import study_files
from monai_consema.calibration.admission import report_problems
from monai_consema.cli import text
from monai_consema.cli.dry_run import dry_run
from monai_consema.cli.inputs import (
    calibration_from,
    cases_from,
    executor_from,
    located,
    settings_from,
)
from monai_consema.errors import CaseError, SettingsError, counted, printable
from monai_consema.io.pairing import CaseList
from monai_consema.io.writing.atomic import check_outputs
from monai_consema.io.writing.tables import write_csv, write_json
from monai_consema.masks.reading import Reading


def _claim(args: Namespace, listed: CaseList, *outputs: Path | None) -> list[Path]:
    """Check that the outputs may be written, before any work is done."""
    wanted = [path for path in outputs if path]
    elements = map(Path, getattr(args, "element", "").split(","))
    check_outputs(wanted, [*listed.inputs, *elements], overwrite=args.overwrite)
    return wanted


def _say_written(paths: list[Path]) -> None:
    if paths:
        print(f"Wrote {' and '.join(map(str, paths))}.")


def _prepare(args: Namespace, listed: CaseList, reading: Reading) -> Prepared:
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
    calibration, measurements = calibrate_files(prepared, settings, executor_from(args))
    calibration.save(args.output)
    if args.scores:
        write_csv(args.scores, score_rows(calibration, measurements))
    print(text.calibration_text(calibration))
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
    )
    run = Run(calibration, reading, located(args, args.output), identity)
    result = apply_files(
        run, listed, executor_from(args), overwrite=args.overwrite, resume=args.resume
    )
    written = len(result.done) - result.already_done
    print(f"Wrote the conformal masks of {counted(written, 'case')} to {args.output}.")
    if result.already_done:
        print(f"Already done: {counted(result.already_done, 'case')}.")
    if flagged := [printable(done.case) for done in result.done if done.flagged]:
        print(f"Flagged, for an empty prediction: {', '.join(flagged)}.")
    print(text.guarantee_text(calibration))
    if result.problems:
        raise CaseError.listing(result.problems, "Mend them, then run again with --resume.")


def run_evaluate(args: Namespace) -> None:
    if args.images and not args.report:
        raise SettingsError("--images is for the pictures of --report, which is not given")
    (calibration, reading), listed = calibration_from(args), cases_from(args)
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
    )
    if args.csv:
        write_csv(args.csv, rows)
    print(text.study_text(rows, risk=args.risk))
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
