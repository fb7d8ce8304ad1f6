"""Which predictions a margin from cross-validation is for, and how nnU-Net makes them."""

from __future__ import annotations

import shlex

from monai_consema.calibration.calibration import CalibrationRecord
from monai_consema.errors import printable

_MOST_COMMANDS = 10


def fold_lines(calibration: CalibrationRecord) -> list[str]:
    folds = [shlex.quote(printable(fold)) for fold in calibration.folds]
    if not folds:
        return []
    soft = calibration.family.needs_probabilities or calibration.probabilities
    commands = [
        f"  nnUNetv2_predict -i IMAGES -o new/fold_{fold} -d DATASET -c CONFIGURATION -f {fold}"
        + (" --save_probabilities" if soft else "")
        for fold in folds[:_MOST_COMMANDS]
    ]
    apply = f"  monai-consema apply CALIBRATION new/fold_{folds[0]} -o OUT"
    if calibration.promise.all_folds:
        head = (
            f"The margin is for the union of the {len(folds)} folds' own masks. For their "
            "ensemble's mask alone, which nnU-Net gives by default, nothing is proven."
        )
        apply += " --members new/fold_*"
    else:
        head = (
            f"The margin is for the masks of fold {folds[0]}'s model. For the ensemble's, which "
            "nnU-Net gives by default, it proves nothing."
        )
    more = ["  and so on"] * (len(folds) > _MOST_COMMANDS)
    return [head, "With nnU-Net:", *commands, *more, apply]
