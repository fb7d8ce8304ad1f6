"""What ``monitor`` has found, in the words that the terminal and the report share."""

from __future__ import annotations

from monai_consema.conformal.exact_numbers import exact, percent
from monai_consema.conformal.martingale import ODDS
from monai_consema.monitoring.drift_tests import Monitoring
from monai_consema.monitoring.streams import DOUBT, FOLLOW_UP, SCORE, VOLUME, WINDOW, DriftTest
from monai_consema.report.evaluation_wording import share_text
from monai_consema.text import abbreviate, format_number, pluralize, printable

_CHANGES = {
    (SCORE, True): "cases need larger margins",
    (VOLUME, True): "larger predictions",
    (VOLUME, False): "smaller predictions",
    (DOUBT, True): "more doubt",
    (DOUBT, False): "less doubt",
}
_MOST_ALARMS = 8
_ORDER_FROM_NAMES = (
    "The order of these cases came from their names. If those do not follow the time, but sort by "
    "subject, site or diagnosis, say, then the alarm may be false, and the commands below may "
    "calibrate on scans from before the change. In that case, begin a new log with --order, and "
    "each case's date."
)
_LACKS_SUBJECTS = (
    "The calibration is for whole subjects, but single cases were held against it. That can hide a "
    "change or feign one, and flatters any coverage. Begin a new log with --subject, or a pattern "
    "with {subject}."
)


def change_text(drift_test: DriftTest) -> str:
    """Name the change that a test looks for, as in "smaller predictions"."""
    return _CHANGES[drift_test.series.measure, drift_test.series.rising]


def headline(result: Monitoring) -> str:
    """Say whether there is an alarm, and what follows from that."""
    if result.alarm and result.with_truths:
        return "ALARM: cases are no longer like those at calibration. Do not rely on the promise."
    if result.alarm:
        return (
            "ALARM: the predictions have changed. Only truths can tell what that does to coverage."
        )
    if result.with_truths:
        return "No alarm: there is too little evidence that cases need larger margins than before."
    return "No alarm: there is too little evidence of a change. That is no test of coverage."


def findings(result: Monitoring) -> list[str]:
    """Return the paragraphs that follow the headline; none if there is nothing to add.

    They detail an alarm. Without one, they warn of low coverage and of labels that went untested.
    """
    texts = [_LACKS_SUBJECTS] if result.lacks_subjects else []
    if result.alarm:
        return [*texts, *_alarm_texts(result)]
    target = 1 - exact(result.calibration.alpha)
    low = [
        f"{share_text(drift_test.coverage())} for {drift_test.series.name}"
        for drift_test in result.drift_tests
        if len(drift_test.series.cases) >= WINDOW and drift_test.coverage() < target - 0.05
    ]
    if low:
        texts.append(
            f"But coverage so far is {abbreviate(low, 4)}, well below {percent(target)}. A small "
            "change, or an unlucky calibration, raises no alarm: test these cases with evaluate."
        )
    untested = dict.fromkeys(
        test.series.name for test in result.drift_tests if not test.series.cases
    )
    if untested and result.size and result.with_truths:
        texts.append(
            f"But nothing was tested for {abbreviate(untested, 4)}: no case counts. A case does "
            "not if its truth lacks the label or has only lesions that are left out, or if it is "
            "sent to review."
        )
    return texts


def _alarm_texts(result: Monitoring) -> list[str]:
    """Describe each of the first few alarms, and then say what to do."""
    texts = []
    for drift_test in result.alarms[:_MOST_ALARMS]:
        alarm = drift_test.alarm
        assert alarm
        text = (
            f"For {drift_test.series.name}: {change_text(drift_test)}. The alarm was raised at "
            f"{printable(alarm.case)}, and the change likely began at "
            f"{printable(alarm.likely_start)}."
        )
        if result.with_truths:
            guarantee = result.calibration.terms
            text += (
                f" In the {pluralize(len(alarm.since_start), drift_test.series.unit)} since, the "
                f"{guarantee.measure_in_words} is "
                f"{share_text(alarm.coverage)}, where the margin was set for "
                f"{percent(1 - exact(guarantee.alpha))}."
            )
        texts.append(text)
    if more := len(result.alarms[_MOST_ALARMS:]):
        texts.append(f"The table has {pluralize(more, 'further alarm')}.")
    if result.order_from_names:
        texts.append(_ORDER_FROM_NAMES)
    return [*texts, _what_to_do(result)]


def _what_to_do(result: Monitoring) -> str:
    """Say what to look into, and introduce the two commands that follow an alarm."""
    look = (
        "What to do: look for what changed at about that case, such as the scanner, the protocol,"
    )
    since = result.alarm_case or ""
    after = f"the cases after {printable(since)}, which played no part in the alarm"
    if result.with_truths:
        sentences = [
            f"{look} the model or the way of drawing. Have a person check the sets since then.",
            f"This log keeps its alarm. If the change is there to stay, calibrate on {after}, and "
            "begin a new log that leaves the old cases out (--since).",
        ]
        wait = "wait for more, and then run these"
    else:
        sentences = [
            f"{look} the patients or the model. Label some recent cases, and run evaluate on them.",
            "This log keeps its alarm. If the change is there to stay, label all or a random part "
            f"of {after}, up to {printable(result.last_case)}. Calibrate on their ground truths "
            "(TRUTH, or a column truth), and begin a new log that leaves the old cases out "
            "(--since).",
        ]
        wait = "wait for more, and run monitor again to bring these up to date"
    return " ".join([*sentences, *_enough_cases_texts(result, wait)])


def _enough_cases_texts(result: Monitoring, wait: str) -> list[str]:
    """Say how many cases the printed command would calibrate on, and how to come by more."""
    sentences = []
    if result.merges_subjects:
        sentences.append(
            "A subject with a case up to that one cannot serve, nor can its later cases."
        )
    if moved := result.moved_away:
        sentences.append(
            f"The log has {pluralize(len(moved), 'case')} that could serve, but whose files are "
            f"not among those given: {abbreviate(moved, 4)}. Put them back, or in the table of "
            "--cases if you use one, and keep new cases there until you have calibrated."
        )
        wait = f"put those back or {wait}"
    count, fewest = result.can_calibrate, result.calibration.terms.rule.fewest_cases
    so_far = f"So far, {pluralize(count, result.unit)} can serve"
    if len({test.series.name for test in result.main_tests}) > 1:
        so_far += " for the rarest label or group"
    if count < fewest:
        return [*sentences, f"{so_far}, but it takes at least {fewest}. So {wait}:"]
    return [*sentences, f"{so_far}:"]


def counts_text(result: Monitoring) -> str:
    """Say how many cases the log has, when an alarm is raised, and how likely a false one is."""
    text = f"The log has {pluralize(result.size, 'case')}, of which {result.new} new."
    if result.left_out:
        text += f" Left out by --since: {result.left_out} more."
    if result.waiting:
        text += f" Waiting for a truth: {pluralize(result.waiting, 'prediction')}."
    if result.calibration.quantities:
        text += " The intervals are not watched: test them with evaluate."
    if result.calibration.instances and result.with_truths:
        text += " Instances without a match are not watched: count them with evaluate."
    bound = f"{1 / ODDS:.0%}"
    if reason := result.why_unproven:
        chance = f"{reason.capitalize()}, {bound} false alarms is an aim, and not proven."
    else:
        chance = f"However long this runs, a false alarm has a chance of at most {bound}."
    return f"{text} The alarm is raised when the evidence reaches {result.threshold}. {chance}"


def drift_test_rows(result: Monitoring) -> list[dict[str, str]]:
    """Return the table of results, with a row for each drift test."""
    return [_cells(result, drift_test) for drift_test in result.drift_tests]


def _cells(result: Monitoring, drift_test: DriftTest) -> dict[str, str]:
    series, alarm = drift_test.series, drift_test.alarm
    cells = {} if series.group is None else {"group": series.group}
    cells["label"] = series.entry.label.text if series.entry else "all labels"
    if series.unit == FOLLOW_UP:
        cells["label"] += " at follow-up visits"
    if not result.with_truths:
        cells["watched for"] = change_text(drift_test)
    cells["counted"] = str(len(series.cases))
    if result.with_truths:
        cells[result.calibration.terms.measure] = share_text(drift_test.coverage())
        cells[f"in the last {WINDOW}"] = share_text(drift_test.coverage(-WINDOW))
    evidence = drift_test.latest_evidence
    cells["evidence"] = format_number(evidence) if evidence < 1e6 else f"{evidence:.0e}"
    cells["alarm at"] = "-" if alarm is None else alarm.case
    return cells
