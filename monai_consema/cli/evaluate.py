"""The command evaluate."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from monai_consema.cli import text
from monai_consema.cli.inputs import executor_from, located, to_apply
from monai_consema.cli.output_checks import prepare_outputs, print_notes, print_written
from monai_consema.dataset.loading.case_loader import needs_grid
from monai_consema.dataset.loading.header_checks import read_and_check_headers
from monai_consema.dataset.subject_inference import independence_text
from monai_consema.errors import SettingsError, noting_warnings
from monai_consema.evaluation.evaluate import Evaluation, evaluate_manifest
from monai_consema.files.json_writing import write_json
from monai_consema.report import interval_result_wording, interval_wording
from monai_consema.report.evaluation_wording import (
    crop_texts,
    exclusion_texts,
    result_rows,
    weighs_subjects,
)
from monai_consema.report.settings_line import settings_line
from monai_consema.report.verdict_wording import verdict_text
from monai_consema.text import pluralize


def run_evaluate(args: Namespace) -> None:
    """Run ``monai-consema evaluate``."""
    with noting_warnings() as warnings:
        evaluation, outputs = _evaluated(args)
    if args.json:
        write_json(args.json, evaluation.to_dict())
    if args.report:
        from monai_consema.report.evaluation_page import write_report_on

        images = args.images and located(args, args.images)
        evaluation = replace(evaluation, warnings=tuple(warnings))
        write_report_on(executor_from(args), evaluation, args.report, images)
    print(_summary(evaluation))
    print_written(outputs)


def _evaluated(args: Namespace) -> tuple[Evaluation, list[Path]]:
    """Check the arguments and evaluate. Also return the files that are to be written."""
    calibration, plan, manifest = to_apply(args, with_truth=True)
    has_dicom = any(needs_grid(mask) for row in manifest.cases for mask in (row.pred, row.truth))
    if args.images and not (args.report or manifest.problems or has_dicom or plan.needs_scan):
        raise SettingsError(
            "--images is for DICOM masks, or the pictures of --report, which is not given"
        )
    outputs = prepare_outputs(args, manifest, args.json, args.report)
    evaluation = evaluate_manifest(
        calibration,
        print_notes(read_and_check_headers(manifest, plan)),
        executor_from(args),
        tradeoff=args.report is not None,
    )
    return evaluation, outputs


def _summary(evaluation: Evaluation) -> str:
    """Return all that the command prints: the verdict, the table and the notes."""
    calibration = evaluation.calibration
    head = f"Evaluated on {pluralize(len(evaluation.cases), 'case')}: {settings_line(calibration)}."
    if evaluation.skipped:
        head += f" Left out as unusable: {pluralize(evaluation.skipped, 'case')}."
    counting = independence_text([result.id for result in evaluation.cases])
    if weighs_subjects(evaluation):
        counting += " In the coverage, each subject weighs the same."
    verdicts = [verdict_text(evaluation)]
    if calibration.quantities:
        verdicts.append(interval_result_wording.verdict_text(evaluation))
    return "\n".join(
        [
            "\n\n".join(map(text.paragraph, verdicts)),
            "",
            head,
            "",
            text.table(result_rows(evaluation)),
            "",
            counting,
            *crop_texts(evaluation),
            *map(text.paragraph, exclusion_texts(evaluation)),
            text.guarantee_text(calibration.guarantee),
            *_interval_lines(evaluation),
        ]
    )


def _interval_lines(evaluation: Evaluation) -> list[str]:
    """Return the table and the guarantees of the intervals, if there are any."""
    if not evaluation.interval_rows:
        return []
    return [
        "",
        text.table(interval_result_wording.result_rows(evaluation)),
        "",
        *interval_wording.guarantee_lines(evaluation.calibration),
    ]
