"""Conformal margins for segmentation masks.

``calibrate`` finds a margin on held-out labelled cases, such that a prediction
grown by it covers the truth with the probability that you choose.
``ConformalDilationd`` grows new predictions by it, and ``evaluate`` tests it.
``monai_consema.report`` draws the results.

Example:
    >>> from monai_consema import add_margin, calibrate
    >>> pred, truth = [[1, 0, 0, 0]], [[1, 1, 1, 0]]  # or two paths
    >>> margin = calibrate([(pred, truth)] * 9).margins["1"]
    >>> add_margin([[0, 0, 0, 1]], margin).astype(int)
    array([[0, 1, 1, 1]])
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from monai_consema.errors import ConsemaError, ConsemaWarning

if TYPE_CHECKING:
    from monai_consema.batch.calibrate import calibrate
    from monai_consema.batch.evaluate import Evaluation, evaluate
    from monai_consema.batch.monitor import monitor
    from monai_consema.batch.study import study
    from monai_consema.calibration.options import parse_option
    from monai_consema.calibration.plain_arrays import (
        add_margin,
        conformal_quantile,
        nonconformity_score,
    )
    from monai_consema.evaluation.watching import Monitoring
    from monai_consema.handlers.calibration import ConformalCalibrationHandler
    from monai_consema.handlers.calibrator import ConformalMarginCalibrator
    from monai_consema.handlers.metrics import (
        ConformalCoverageHandler,
        ConformalCoverageMetric,
        ConformalStretchHandler,
        ConformalStretchMetric,
    )
    from monai_consema.handlers.weights import ConformalWeightsHandler
    from monai_consema.io.calibration_file import Calibration
    from monai_consema.transforms.array import ConformalDilation
    from monai_consema.transforms.cropping import (
        ConformalCropForeground,
        ConformalCropForegroundD,
        ConformalCropForegroundd,
        ConformalCropForegroundDict,
    )
    from monai_consema.transforms.dictionary import (
        ConformalDilationD,
        ConformalDilationd,
        ConformalDilationDict,
    )
    from monai_consema.transforms.image_grid import (
        ConformalLabelsd,
        ConformalMembersd,
        ConformalProbabilitiesd,
    )
    from monai_consema.transforms.saving import SaveConformalMasksd

__version__ = "0.3.0"

__all__ = [
    "Calibration",
    "ConformalCalibrationHandler",
    "ConformalCoverageHandler",
    "ConformalCoverageMetric",
    "ConformalCropForeground",
    "ConformalCropForegroundD",
    "ConformalCropForegroundDict",
    "ConformalCropForegroundd",
    "ConformalDilation",
    "ConformalDilationD",
    "ConformalDilationDict",
    "ConformalDilationd",
    "ConformalLabelsd",
    "ConformalMarginCalibrator",
    "ConformalMembersd",
    "ConformalProbabilitiesd",
    "ConformalStretchHandler",
    "ConformalStretchMetric",
    "ConformalWeightsHandler",
    "ConsemaError",
    "ConsemaWarning",
    "Evaluation",
    "Monitoring",
    "SaveConformalMasksd",
    "add_margin",
    "calibrate",
    "conformal_quantile",
    "evaluate",
    "monitor",
    "nonconformity_score",
    "parse_option",
    "study",
]

# Names load on first use: importing MONAI takes seconds, and the commands need none of it.
_MODULES = {
    "batch.calibrate": ["calibrate"],
    "batch.evaluate": ["Evaluation", "evaluate"],
    "batch.monitor": ["monitor"],
    "evaluation.watching": ["Monitoring"],
    "batch.study": ["study"],
    "calibration.plain_arrays": ["add_margin", "conformal_quantile", "nonconformity_score"],
    "calibration.options": ["parse_option"],
    "handlers.calibration": ["ConformalCalibrationHandler"],
    "handlers.calibrator": ["ConformalMarginCalibrator"],
    "handlers.metrics": [
        "ConformalCoverageHandler",
        "ConformalCoverageMetric",
        "ConformalStretchHandler",
        "ConformalStretchMetric",
    ],
    "handlers.weights": ["ConformalWeightsHandler"],
    "io.calibration_file": ["Calibration"],
    "transforms.array": ["ConformalDilation"],
    "transforms.cropping": [
        "ConformalCropForeground",
        "ConformalCropForegroundD",
        "ConformalCropForegroundDict",
        "ConformalCropForegroundd",
    ],
    "transforms.dictionary": ["ConformalDilationD", "ConformalDilationDict", "ConformalDilationd"],
    "transforms.image_grid": ["ConformalLabelsd", "ConformalMembersd", "ConformalProbabilitiesd"],
    "transforms.saving": ["SaveConformalMasksd"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            found = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            if module.startswith(("transforms.", "handlers.")):
                # This lets a config say "_target_": "ConformalDilationd". MONAI searches only the
                # modules that are loaded, and takes a class only from its own __module__. After
                # "import monai_consema", this package is loaded, but the class's module is not.
                found.__module__ = __name__
            return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
