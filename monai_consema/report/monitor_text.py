"""What ``monitor`` has found, in the words that the terminal and the report share."""

from __future__ import annotations

from monai_consema.conformal.decimals import exact, percent
from monai_consema.conformal.martingale import ODDS
from monai_consema.monitoring.drift_tests import DOUBT, SCORE, VOLUME, WINDOW, Monitoring, Watch
from monai_consema.report.evaluation_text import share_text
from monai_consema.text import counted, printable, readable, some

_CHANGES = {
    (SCORE, True): "cases need larger margins",
    (VOLUME, True): "larger predictions",
    (VOLUME, False): "smaller predictions",
    (DOUBT, True): "more doubt",
    (DOUBT, False): "less doubt",
}
_MOST_ALARMS = 8


def change_text(watch: Watch) -> str:
    return _CHANGES[watch.series.measure, watch.series.rising]


def headline(result: Monitoring) -> str:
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
    """Empty if there is nothing to add to the headline."""
    if result.alarm:
        return _alarm_texts(result)
    target = 1 - exact(result.calibration.alpha)
    low = [
        f"{share_text(watch.coverage())} for {watch.series.name}"
        for watch in result.watches
        if len(watch.series.cases) >= WINDOW and watch.coverage() < target - 0.05
    ]
    text = (
        f"But coverage so far is {some(low, 4)}, well below {percent(target)}. A small change, or "
        "an unlucky calibration, raises no alarm: test these cases with evaluate."
    )
    untested = dict.fromkeys(w.series.name for w in result.watches if not w.series.cases)
    silent = (
        f"But nothing was tested for {some(untested, 4)}: no case counts. A case does not if its "
        "truth lacks the label or has only lesions that are left out, or if it is sent to review."
    )
    return [text] * bool(low) + [silent] * bool(untested and result.size and result.with_truths)


def _alarm_texts(result: Monitoring) -> list[str]:
    texts = []
    for watch in result.alarms[:_MOST_ALARMS]:
        cases, alarm, start = watch.series.cases, watch.bet.alarm or 0, watch.bet.start or 0
        text = (
            f"For {watch.series.name}: {change_text(watch)}. The alarm was raised at "
            f"{printable(cases[alarm].case)}, and the change likely began at "
            f"{printable(cases[start].case)}."
        )
        if result.with_truths:
            promise = result.calibration.promise
            text += (
                f" In the {counted(len(cases) - start, 'case')} since, the "
                f"{'covered share' if promise.risk else 'coverage'} is "
                f"{share_text(watch.coverage(start))}, where the margin was set for "
                f"{percent(1 - exact(promise.alpha))}."
            )
        texts.append(text)
    if more := len(result.alarms[_MOST_ALARMS:]):
        texts.append(f"The table has {counted(more, 'further alarm')}.")
    return [*texts, _what_to_do(result)]


def _what_to_do(result: Monitoring) -> str:
    look = (
        "What to do: look for what changed at about that case, such as the scanner, the protocol,"
    )
    if result.with_truths:
        return (
            f"{look} the model or the way of drawing. Have a person check the sets since then. "
            "Then calibrate again on recent cases, and begin a new log: this one keeps its alarm."
        )
    return (
        f"{look} the patients or the model. Label some recent cases, and run evaluate on them. "
        "This log keeps its alarm."
    )


def counts_text(result: Monitoring) -> str:
    text = f"The log has {counted(result.size, 'case')}, of which {result.new} new."
    if result.waiting:
        text += f" Waiting for a truth: {counted(result.waiting, 'prediction')}."
    chance = (
        f"However long this runs, a false alarm has a chance of at most {1 / ODDS:.0%}."
        if result.is_proven
        else f"For this kind of calibration, {1 / ODDS:.0%} false alarms is an aim, and not proven."
    )
    return f"{text} The alarm is raised when the evidence reaches {result.threshold}. {chance}"


def watch_rows(result: Monitoring) -> list[dict[str, str]]:
    return [_cells(result, watch) for watch in result.watches]


def _cells(result: Monitoring, watch: Watch) -> dict[str, str]:
    series, alarm = watch.series, watch.bet.alarm
    cells = {} if series.group is None else {"group": series.group}
    cells["label"] = series.entry.label.text if series.entry else "all labels"
    if not result.with_truths:
        cells["watched for"] = change_text(watch)
    cells["counted"] = str(len(series.cases))
    if result.with_truths:
        title = "covered share" if result.calibration.promise.risk else "coverage"
        cells[title] = share_text(watch.coverage())
        cells[f"in the last {WINDOW}"] = share_text(watch.coverage(-WINDOW))
    evidence = [1.0, *watch.evidence][-1]
    cells["evidence"] = readable(evidence) if evidence < 1e6 else f"{evidence:.0e}"
    cells["alarm at"] = "-" if alarm is None else series.cases[alarm].case
    return cells
