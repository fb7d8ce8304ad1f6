"""The command ``monitor``."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.case_checks import plan_for_new_cases
from monai_consema.calibration.serialization import identity_of
from monai_consema.cli import text
from monai_consema.cli.after_alarm import next_commands
from monai_consema.cli.inputs import executor_from, to_apply
from monai_consema.cli.output_checks import print_notes
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.history.since import Since
from monai_consema.dataset.manifest import Manifest
from monai_consema.dataset.sources.csv_table import has_truths
from monai_consema.errors import warn
from monai_consema.files.atomic import belongs_to_run, check_outputs, remove_partial_files
from monai_consema.files.folders import list_folder
from monai_consema.files.json_writing import write_json
from monai_consema.messages import Message
from monai_consema.monitoring.drift_tests import Monitoring
from monai_consema.monitoring.log_access import names_in_log, open_log
from monai_consema.monitoring.monitor import monitor_manifest
from monai_consema.options.parsing import parse_options
from monai_consema.report import monitor_wording

ALARM = 3


def run_monitor(args: Namespace) -> int:
    """Add new cases to the log, and print the result. Return the exit code: 3 for an alarm."""
    with_truths = has_truths(args.cases) if args.cases else args.truth is not None
    calibration, plan, table = _inputs(args, with_truths)
    identity = identity_of(calibration)
    results = [path for path in (args.json, args.report) if path]
    since = Since.of(args.since, args.since_log, names_in_log(calibration))
    if args.since_log:
        table.inputs.append(args.since_log)
    check_outputs([args.log, *results], table.inputs, overwrite=True)
    # What an earlier run made of the log is made anew, and nothing is lost with it.
    foreign = [path for path in results if not belongs_to_run(path, identity)]
    check_outputs(foreign, [], overwrite=args.overwrite)
    with open_log(args.log, calibration, with_truths=with_truths) as log:
        remove_partial_files([args.log, *results])
        result = monitor_manifest(
            calibration,
            print_notes(table),
            plan,
            log,
            executor_from(args),
            order=args.order,
            since=since,
        )
        commands = next_commands(args, result, table)
        if args.json:
            write_json(
                args.json, {"monitor": identity, **result.to_dict(), "next_commands": commands}
            )
        if args.report:
            from monai_consema.report.monitor_page import write_monitor_report

            write_monitor_report(result, commands, args.report)
    # A reader that has closed the pipe must not turn an alarm into success.
    with suppress(BrokenPipeError):
        print(_summary(result, commands))
    return ALARM if result.alarm else 0


def _inputs(args: Namespace, with_truths: bool) -> tuple[Calibration, ReadPlan, Manifest]:
    """Return the calibration, how to read the cases, and the cases.

    A folder may be empty: before its first case, and once the logged ones are moved away.
    """
    if _is_empty(args.pred):
        warn(Message(args.pred, "holds no mask files"))
        calibration = Calibration.load(args.calibration)
        plan = plan_for_new_cases(calibration, parse_options())
        return calibration, plan, Manifest([], inputs=[args.calibration])
    if not _is_empty(args.truth):
        return to_apply(args, with_truth=with_truths)
    calibration, plan, table = to_apply(args, with_truth=False)
    return calibration, plan, table.updated(lambda row: replace(row, unlabelled=True))


def _is_empty(folder: Path | None) -> bool:
    """Return whether this is a folder that holds only hidden files and other empty folders."""
    if folder is None or not folder.is_dir():
        return False
    return all(_is_empty(entry) for entry in list_folder(folder))


def _summary(result: Monitoring, commands: Sequence[str]) -> str:
    """Return what the command prints: the headline, any findings, the table and the counts."""
    findings = [monitor_wording.headline(result), *monitor_wording.findings(result)]
    blocks = [text.paragraph(finding) for finding in findings]
    if commands:
        blocks[-1] += "".join(f"\n  {command}" for command in commands)
    blocks.append(text.table(monitor_wording.drift_test_rows(result)))
    blocks.append(text.paragraph(monitor_wording.counts_text(result)))
    return "\n\n".join(blocks)
