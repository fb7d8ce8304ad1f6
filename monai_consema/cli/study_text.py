"""A study's rows as a table."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from monai_consema.cli.text import paragraph, table
from monai_consema.report.wording import amount, number, share_text

Rows = Sequence[Mapping[str, Any]]


def _spread(row: Mapping[str, Any], name: str, show: Callable[[float], str]) -> str:
    deviation = row[f"{name}_sd"]
    return show(row[name]) + ("" if math.isnan(deviation) else f" ({show(deviation)})")


def _size_column(rows: Rows) -> tuple[str, str]:
    """Its title, and its key."""
    units = {row["volume_unit"] for row in rows}
    return ("added voxels", "added") if "" in units else (f"added {units.pop()}", "added_volume")


def _given_up(row: Mapping[str, Any], unit: str) -> str:
    parts = []
    if "review_share" in row:
        own, overall = (f"{row[f'review_share_{key}']:.0%}" for key in ("all", "any_label"))
        others = "" if own == overall else f" for this label, {overall} for any"
        parts.append(f"{own} of all cases to review{others}")
    # The row of a joint promise has no lesions of its own.
    if not math.isnan(row.get("missed_lesions", math.nan)):
        holders = f"accepted {unit}s" if "review_share" in row else f"{unit}s"
        parts.append(
            f"{row['missed_lesions']:.0%} of lesions missed, in "
            f"{row['cases_with_missed_lesion']:.0%} of the {holders} with one"
        )
    if not math.isnan(row.get("small_lesions", math.nan)):
        parts.append(f"{row['small_lesions']:.0%} of lesions too small")
    return "; ".join(parts)


def study_text(rows: Rows, unit: str, *, risk: bool) -> str:
    gives_up = any(_given_up(row, unit) for row in rows)
    title, size = _size_column(rows)
    shown = [
        {
            **({"group": row["group"]} if "group" in row else {}),
            "label": row["label"],
            "1-alpha": f"{1 - row['alpha']:g}",
            **({} if risk else {"tau": f"{row['tau']:g}"}),
            "covered share" if risk else "coverage": _spread(
                row, "coverage", partial(number, digits=3)
            ),
            "without margin": number(row["coverage_without_margin"], 3),
            "stretch": _spread(row, "stretch", amount),
            title: _spread(row, size, amount),
            **({"core share": number(row["core_share"], 3)} if "core_share" in row else {}),
            **({"scan kept": share_text(row["kept_share"])} if "kept_share" in row else {}),
            "margin": _spread(
                row, "margin", "{:.6g}".format if row["unit"] == "probability" else amount
            ),
            "unit": row["unit"],
            "runs": row["runs"],
            **({"gives up": _given_up(row, unit)} if gives_up else {}),
        }
        for row in rows
    ]
    families = "\n".join(
        f"Family: {name}." for name in dict.fromkeys(row["family"] for row in rows)
    )
    return f"Mean (standard deviation) over random half splits.\n\n{table(shown)}\n\n{families}"


def comparison_text(rows: Rows, unit: str) -> str:
    title, size = _size_column(rows)
    several = [
        key for key in ("group", "label", "alpha", "tau") if len({row.get(key) for row in rows}) > 1
    ]
    shown = [
        {
            **{key: row[key] for key in several},
            "flags": row["flags"],
            title: amount(row[size]),
            "stretch": amount(row["stretch"]),
            "coverage": number(row["coverage"], 3),
            "promise": row["promise"],
            "gives up": _given_up(row, unit),
        }
        for row in rows
    ]
    levels = "".join(
        f", {key} = {rows[0][key]:g}" for key in ("alpha", "tau") if key not in several
    )
    return "\n\n".join(
        [
            f"Means over {rows[0]['runs']} random half splits{levels}; the smallest set first.",
            table(shown),
            paragraph(
                "Rows with different promises are not rivals: choose the promise first, and then "
                "the smallest set that keeps it. Under --risk, coverage is the mean covered share. "
                "The options about lesions take each connected part of the truth for one, so they "
                "do not suit an organ. "
                "Calibrate your choice on fresh cases, as these have been used to make it."
            ),
        ]
    )
