"""Figures, and the HTML report that is made of them."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from monai_consema.report.case_figures import (
        plot_case,
        plot_hardest_cases,
        plot_missed_lesions,
        plot_typical_cases,
    )
    from monai_consema.report.charts import plot_doubt, plot_scores, plot_tradeoff
    from monai_consema.report.evaluation_page import write_report
    from monai_consema.report.interval_charts import plot_intervals

__all__ = [
    "plot_case",
    "plot_doubt",
    "plot_hardest_cases",
    "plot_intervals",
    "plot_missed_lesions",
    "plot_scores",
    "plot_tradeoff",
    "plot_typical_cases",
    "write_report",
]

# Loaded on first use, so that the commands pay for Matplotlib only when they draw.
_MODULES = {
    "plot_case": "case_figures",
    "plot_hardest_cases": "case_figures",
    "plot_typical_cases": "case_figures",
    "plot_missed_lesions": "case_figures",
    "plot_doubt": "charts",
    "plot_scores": "charts",
    "plot_tradeoff": "charts",
    "plot_intervals": "interval_charts",
    "write_report": "evaluation_page",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
