"""What ``study --compare`` prints: a short table for each label."""

from __future__ import annotations

import math
import textwrap
from collections import defaultdict

from monai_consema.cli.study_text import Rows, given_up, size_column
from monai_consema.cli.text import paragraph, table
from monai_consema.conformal.decimals import exact, percent
from monai_consema.evaluation.results import JOINT
from monai_consema.report.evaluation_text import amount, number, share_text
from monai_consema.studies.shortlist import BALL, PAPER, Row, shortlist
from monai_consema.text import pluralize, printable

_MEANINGS = {
    "--found-lesions": "covers only the lesions that the model found",
    "--review": "holds only outside review",
    "--risk": "bounds only the mean missed share, so one case may miss much; coverage is the mean "
    "covered share",
    "--per-lesion": "holds for each lesion",
    "--delta": "holds with confidence for the one calibration that you make, not just on average",
    "--joint": "holds for all labels at once; a rare label on its own may do far worse",
    "--side both": "also gives a core that lies inside the truth",
}
_HOW_TO_CHOOSE = (
    "Choose the promise first, and not by size: a weaker one has a smaller set because it gives "
    "something up, and its means leave out the cases that it sets aside. The options about "
    "lesions take each connected part of the truth for one, so they do not suit an organ.",
    "Coverage strays to either side of the promise by chance, and the best family may have won by "
    "chance too. So calibrate your choice on fresh cases: on these, its promise does not hold.",
)


def comparison_text(rows: Rows, unit: str, runs: int) -> str:
    blocks: dict[str, list[Row]] = defaultdict(list)
    for row in sorted(rows, key=lambda row: row["label"] == JOINT):
        blocks[_heading(row)].append(row)
    return "\n\n".join(
        [
            paragraph(
                f"Means over {pluralize(runs, 'random half split')}. Each promise is shown with "
                "the family that adds the least to the prediction, unless the cases are too few "
                f"for it. The baseline is the paper's method, {PAPER}: 'vs paper' is what a row "
                "adds, divided by what that adds. Stretch is the set's size divided by the "
                "prediction's."
            ),
            *(f"{heading}\n{_block(own, unit, runs)}" for heading, own in blocks.items()),
            *map(paragraph, _HOW_TO_CHOOSE),
            f"--csv FILE keeps all {len(rows)} rows.",
        ]
    )


def _heading(row: Row) -> str:
    label = (
        "All labels at once (sizes are for one label, on average)"
        if row["label"] == JOINT
        else f"Label {row['label']}"
    )
    group = f" in group {row['group']}" if "group" in row else ""
    return printable(f"{label}{group}, alpha = {row['alpha']:g}, tau = {row['tau']:g}")


def _block(rows: Rows, unit: str, runs: int) -> str:
    title, size = size_column(rows)
    chosen = shortlist(rows, size)
    shown = [*chosen.plain, *chosen.weaker, *chosen.stronger]
    paper = next((row[size] for row in rows if row["flags"] == PAPER), 0) or math.nan
    head, *figures = table(
        [
            {
                "flags": f"  {row['flags']}",
                title: amount(row[size]),
                "vs paper": number(row[size] / paper, 3),
                "stretch": amount(row["stretch"]),
                "coverage": number(row["coverage"], 3),
            }
            for row in shown
        ]
    ).splitlines()
    line_of = {row["flags"]: line for row, line in zip(shown, figures, strict=True)}

    def section(heading: str, own: Rows, left_out: list[str], why: str = "") -> list[str]:
        lines = [heading] if own or left_out else []
        for row in own:
            lines += [line_of[row["flags"]], *_wrapped(_note(row, unit, runs), 6)]
        return lines + (_wrapped(f"{why}: {', '.join(left_out)}", 2) if left_out else [])

    is_too_rare = not chosen.plain and rows[0]["label"] != JOINT
    tau, share = percent(rows[0]["tau"]), percent(1 - exact(rows[0]["alpha"]))
    return "\n".join(
        [
            head,
            *["Too few cases have this label for the paper's promise."] * is_too_rare,
            *section(
                f"The paper's promise, to cover {tau} of the truth in {share} of {unit}s:",
                chosen.plain,
                [],
            ),
            *section(
                "Weaker promises:", chosen.weaker, chosen.no_gain, "No further gain on these cases"
            ),
            *section(
                f"Stronger promises, tried only with {BALL}:",
                chosen.stronger,
                chosen.no_cost,
                "No wider margin on these cases",
            ),
        ]
    )


def _note(row: Row, unit: str, runs: int) -> str:
    """What the figures of a row do not say."""
    parts = [meaning for flag, meaning in _MEANINGS.items() if flag in row["flags"]]
    parts.append(given_up(row, unit))
    if "core_share" in row:
        parts.append(f"the core keeps {share_text(row['core_share'])} of the prediction")
    if row["added"] < 0:
        parts.append("the set is smaller than the prediction")
    if math.isinf(row["margin"]):
        parts.append("an infinite margin, so the whole image, in some or all splits")
    if row["runs"] < runs:
        parts.append(f"enough cases in only {row['runs']} of the {runs} splits")
    return "; ".join(filter(None, parts))


def _wrapped(text: str, indent: int) -> list[str]:
    lines = textwrap.wrap(text, 100 - indent, break_on_hyphens=False)
    return [" " * indent + line for line in lines]
