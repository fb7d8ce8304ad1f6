"""The command study."""

from __future__ import annotations

from argparse import Namespace

from monai_consema.cli.comparison_text import comparison_text
from monai_consema.cli.inputs import executor_from, to_calibrate
from monai_consema.cli.output_checks import prepare_outputs, print_notes, print_written
from monai_consema.cli.study_text import intervals_text, study_text
from monai_consema.dataset.loading.header_checks import read_and_check_headers
from monai_consema.dataset.subject_inference import independence_text, unit_name
from monai_consema.files.csv_writing import write_csv
from monai_consema.studies.comparison_shortlist import ComparedRow
from monai_consema.studies.study import study_manifest


def run_study(args: Namespace) -> None:
    """Run ``monai-consema study``."""
    settings, table = to_calibrate(args)
    outputs = prepare_outputs(args, table, args.csv)
    rows, choices, cases = study_manifest(
        print_notes(read_and_check_headers(table, settings.plan)),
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
    if args.compare:
        pairs = zip(choices, rows, strict=True)
        compared = [ComparedRow(choice, row) for choice, row in pairs if choice]
        print(comparison_text(compared, unit, args.runs))
    else:
        print(study_text(rows, unit, settings.guarantee))
        if settings.quantities:
            print(f"\n{intervals_text(rows, settings.quantities, cases[0].grid)}\n")
    print(independence_text(ids))
    print_written(outputs)
