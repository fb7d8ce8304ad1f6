"""A study's rows as a table."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from monai_consema.cli.text import table
from monai_consema.conformal.guarantee import Guarantee
from monai_consema.conformal.quantities.quantity import Quantity
from monai_consema.data.grid import Grid
from monai_consema.evaluation.interval_coverage import size_names
from monai_consema.report.evaluation_wording import amount, number, share_text
from monai_consema.report.interval_result_wording import size_text

Row = Mapping[str, Any]
Rows = Sequence[Row]


def _spread(row: Row, name: str, show: Callable[[float], str]) -> str:
    """Return a column's mean with its standard deviation, as in "0.912 (0.031)"."""
    deviation = row[f"{name}_sd"]
    return show(row[name]) + ("" if math.isnan(deviation) else f" ({show(deviation)})")


def _share(value: float) -> str:
    return "under 1%" if 0 < value <= 0.005 else f"{value:.0%}"


def size_column(rows: Rows) -> tuple[str, str]:
    """Return the title and the key of the column of what a set adds.

    That is a volume if all rows have a spacing, and otherwise a number of voxels.
    """
    units = {row["volume_unit"] for row in rows}
    return ("added voxels", "added") if "" in units else (f"added {units.pop()}", "added_volume")


def given_up(row: Row, unit: str) -> str:
    """Say what a row's guarantee leaves out: cases in review, lesions, and unmatched instances."""
    parts = []
    if "review_share" in row:
        of_label, overall = (_share(row[f"review_share_{key}"]) for key in ("all", "any_label"))
        others = "" if of_label == overall else f" for this label, {overall} for any"
        parts.append(f"{of_label} of all cases to review{others}")
    if "unmatched_true" in row:
        parts.append(
            f"no match for {_share(row['unmatched_true'])} of true instances and "
            f"{_share(row['unmatched_predicted'])} of predicted ones"
        )
    # The row of a joint guarantee has no lesions of its own.
    if not math.isnan(row.get("missed_lesions", math.nan)):
        holders = f"accepted {unit}s" if "review_share" in row else f"{unit}s"
        parts.append(
            f"{_share(row['missed_lesions'])} of lesions missed, in "
            f"{_share(row['cases_with_missed_lesion'])} of the {holders} with a lesion"
        )
    if not math.isnan(row.get("small_lesions", math.nan)):
        parts.append(f"{_share(row['small_lesions'])} of lesions too small")
    return "; ".join(parts)


def study_text(rows: Rows, unit: str, guarantee: Guarantee) -> str:
    """Return what a study prints. ``unit`` is "case" or "subject"."""
    gives_up = any(given_up(row, unit) for row in rows)
    title, size = size_column(rows)
    shown = []
    for row in rows:
        cells = {"group": row["group"]} if "group" in row else {}
        cells |= {"label": row["label"], "1-alpha": f"{1 - row['alpha']:g}"}
        coverage = _spread(row, "coverage", partial(number, digits=3))
        if not guarantee.risk:
            cells["tau"] = f"{row['tau']:g}"
        cells[guarantee.measure] = coverage
        cells["without margin"] = number(row["coverage_without_margin"], 3)
        cells["stretch"] = _spread(row, "stretch", amount)
        cells[title] = _spread(row, size, amount)
        if "core_share" in row:
            cells["core share"] = number(row["core_share"], 3)
        if "kept_share" in row:
            cells["scan kept"] = share_text(row["kept_share"])
        show_margin = "{:.6g}".format if row["unit"] == "probability" else amount
        cells["margin"] = _spread(row, "margin", show_margin)
        cells |= {"unit": row["unit"], "runs": row["runs"]}
        if gives_up:
            cells["gives up"] = given_up(row, unit)
        shown.append(cells)
    names = dict.fromkeys(row["family"] for row in rows)
    families = "\n".join(f"Family: {name}." for name in names)
    return f"Mean (standard deviation) over random half splits.\n\n{table(shown)}\n\n{families}"


def intervals_text(rows: Rows, quantities: Sequence[Quantity], grid: Grid) -> str:
    """Return the table of a study's intervals. ``grid`` is that of any of its cases."""
    # Intervals do not depend on tau, so one row stands for all its values.
    distinct = {(row.get("group"), row["label"], row["alpha"]): row for row in rows}
    shown = []
    for row, quantity in itertools.product(distinct.values(), quantities):
        sizes = {size: row[f"{quantity.name}_{size}"] for size in size_names(quantity)}
        if math.isnan(sizes["width"]):
            # As in the row of a joint guarantee, which has no intervals.
            continue
        cells = {"group": row["group"]} if "group" in row else {}
        cells |= {"label": row["label"], "1-alpha": f"{1 - row['alpha']:g}"}
        cells["kind"] = quantity.title(grid.ndim)
        cells["coverage"] = _spread(row, f"{quantity.name}_coverage", partial(number, digits=3))
        cells["median"] = size_text(
            quantity, sizes, quantity.unit(grid.spacing is not None, grid.ndim)
        )
        shown.append(cells)
    if not shown:
        return "No test case counts for the intervals."
    return f"The intervals, over the same splits. They do not depend on tau.\n\n{table(shown)}"
