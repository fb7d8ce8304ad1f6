"""The unmatched instances, which stand beside every figure on the matched ones."""

from __future__ import annotations

from monai_consema.data.instance_matching import InstanceCount


def unmatched_cells(count: InstanceCount) -> dict[str, str]:
    """Return a table's cells for the true and the predicted instances that have no match."""
    return {
        "true unmatched": f"{count.unmatched_true:,} of {count.true:,}",
        "predicted unmatched": f"{count.unmatched_predicted:,} of {count.predicted:,}",
    }
