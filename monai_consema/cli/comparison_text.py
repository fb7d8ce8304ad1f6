"""What ``study --compare`` prints: a short table for each label."""

from __future__ import annotations

import math
import textwrap
from collections import defaultdict
from collections.abc import Sequence

from monai_consema.cli.study_text import Row, given_up, size_column
from monai_consema.cli.text import paragraph, table
from monai_consema.conformal.exact_numbers import exact, percent
from monai_consema.evaluation.results import JOINT
from monai_consema.report.evaluation_wording import amount, number, share_text
from monai_consema.studies.candidates import BALL, PAPER, Choice
from monai_consema.studies.comparison_shortlist import ComparedRow, shortlist
from monai_consema.text import pluralize, printable

#: What each option does to the guarantee.
_MEANINGS = {
    "found_lesions": "covers only the lesions that the model found",
    "review": "holds only outside review",
    "risk": "bounds only the mean missed share, so one case may miss much; coverage is the mean "
    "covered share",
    "per_lesion": "holds for each lesion",
    "delta": "holds with confidence for the one calibration that you make, not just on average",
    "joint": "holds for all labels at once; a rare label on its own may do far worse",
    "side": "also gives a core that lies inside the truth",
}
_HOW_TO_CHOOSE = (
    "Choose the promise first, and not by size: a weaker one has a smaller set because it gives "
    "something up, and its means leave out the cases that it sets aside. The options about "
    "lesions take each connected part of the truth for one, so they do not suit an organ.",
    "Coverage strays to either side of the promise by chance, and the best family may have won by "
    "chance too. So calibrate your choice on fresh cases: on these, its promise does not hold.",
)


def comparison_text(rows: Sequence[ComparedRow], unit: str, runs: int) -> str:
    """Return all that a comparison prints. ``unit`` is "case" or "subject"."""
    blocks: dict[str, list[ComparedRow]] = defaultdict(list)
    for row in sorted(rows, key=lambda row: row.columns["label"] == JOINT):
        blocks[_heading(row.columns)].append(row)
    return "\n\n".join(
        [
            paragraph(
                f"Means over {pluralize(runs, 'random half split')}. Each promise is shown with "
                "the family that adds the least to the prediction, unless the cases are too few "
                f"for it. The baseline is the paper's method, {PAPER}: 'vs paper' is what a row "
                "adds, divided by what that adds. Stretch is the set's size divided by the "
                "prediction's."
            ),
            *(f"{heading}\n{_block(block, unit, runs)}" for heading, block in blocks.items()),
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


def _block(rows: Sequence[ComparedRow], unit: str, runs: int) -> str:
    """Return the table of one label at one level, in a section for each kind of guarantee."""
    title, size = size_column([row.columns for row in rows])
    chosen = shortlist(rows, size)
    shown = [*chosen.plain, *chosen.weaker, *chosen.stronger]
    paper_size = next((row.columns[size] for row in rows if row.choice == Choice(PAPER)), 0)
    # One table for all sections, so that their columns line up.
    head, *figures = table(
        [
            {
                "flags": f"  {choice.flags}",
                title: amount(columns[size]),
                "vs paper": number(columns[size] / (paper_size or math.nan), 3),
                "stretch": amount(columns["stretch"]),
                "coverage": number(columns["coverage"], 3),
            }
            for choice, columns in shown
        ]
    ).splitlines()
    line_of = {row.choice: line for row, line in zip(shown, figures, strict=True)}
    lines = [head]

    def add_section(
        heading: str, section: Sequence[ComparedRow], left_out: Sequence[str] = (), why: str = ""
    ) -> None:
        if section or left_out:
            lines.append(heading)
        for row in section:
            lines.extend([line_of[row.choice], *_wrapped(_note(row, unit, runs), 6)])
        if left_out:
            lines.extend(_wrapped(f"{why}: {', '.join(left_out)}", 2))

    first = rows[0].columns
    if not chosen.plain and first["label"] != JOINT:
        lines.append("Too few cases have this label for the paper's promise.")
    tau, share = percent(first["tau"]), percent(1 - exact(first["alpha"]))
    add_section(
        f"The paper's promise, to cover {tau} of the truth in {share} of {unit}s:", chosen.plain
    )
    add_section("Weaker promises:", chosen.weaker, chosen.no_gain, "No further gain on these cases")
    add_section(
        f"Stronger promises, tried only with {BALL}:",
        chosen.stronger,
        chosen.no_cost,
        "No wider margin on these cases",
    )
    return "\n".join(lines)


def _note(compared: ComparedRow, unit: str, runs: int) -> str:
    """Return what the figures of a row do not say."""
    choice, row = compared
    parts = [_MEANINGS[flag.option] for flag in choice.guarantee]
    parts.append(given_up(row, unit))
    if "core_share" in row:
        parts.append(f"the core keeps {share_text(row['core_share'])} of the prediction")
    if row["added"] < 0:
        parts.append("the set is smaller than the prediction")
    if math.isinf(row["margin"]):
        parts.append("an infinite margin, so the whole image, in some or all splits")
    if row["runs"] < runs:
        parts.append(f"enough cases in only {row['runs']} of the {runs} splits")
    return "; ".join(part for part in parts if part)


def _wrapped(text: str, indent: int) -> list[str]:
    lines = textwrap.wrap(text, 100 - indent, break_on_hyphens=False)
    return [" " * indent + line for line in lines]
