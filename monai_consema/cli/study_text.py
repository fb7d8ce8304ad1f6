"""A study's rows as a table."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from monai_consema.cli.text import table
from monai_consema.report.evaluation_text import amount, number, share_text

Rows = Sequence[Mapping[str, Any]]


def _spread(row: Mapping[str, Any], name: str, show: Callable[[float], str]) -> str:
    deviation = row[f"{name}_sd"]
    return show(row[name]) + ("" if math.isnan(deviation) else f" ({show(deviation)})")


def _share(value: float) -> str:
    return "under 1%" if 0 < value <= 0.005 else f"{value:.0%}"


def size_column(rows: Rows) -> tuple[str, str]:
    """Its title, and its key."""
    units = {row["volume_unit"] for row in rows}
    return ("added voxels", "added") if "" in units else (f"added {units.pop()}", "added_volume")


def given_up(row: Mapping[str, Any], unit: str) -> str:
    parts = []
    if "review_share" in row:
        own, overall = (_share(row[f"review_share_{key}"]) for key in ("all", "any_label"))
        others = "" if own == overall else f" for this label, {overall} for any"
        parts.append(f"{own} of all cases to review{others}")
    # The row of a joint promise has no lesions of its own.
    if not math.isnan(row.get("missed_lesions", math.nan)):
        holders = f"accepted {unit}s" if "review_share" in row else f"{unit}s"
        parts.append(
            f"{_share(row['missed_lesions'])} of lesions missed, in "
            f"{_share(row['cases_with_missed_lesion'])} of the {holders} with a lesion"
        )
    if not math.isnan(row.get("small_lesions", math.nan)):
        parts.append(f"{_share(row['small_lesions'])} of lesions too small")
    return "; ".join(parts)


def study_text(rows: Rows, unit: str, *, risk: bool) -> str:
    gives_up = any(given_up(row, unit) for row in rows)
    title, size = size_column(rows)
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
            **({"gives up": given_up(row, unit)} if gives_up else {}),
        }
        for row in rows
    ]
    families = "\n".join(
        f"Family: {name}." for name in dict.fromkeys(row["family"] for row in rows)
    )
    return f"Mean (standard deviation) over random half splits.\n\n{table(shown)}\n\n{families}"
