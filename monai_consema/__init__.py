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
    from monai_consema.calibration.calibrate import calibrate
    from monai_consema.calibration.calibration import Calibration
    from monai_consema.calibration.plain_arrays import (
        add_margin,
        conformal_quantile,
        nonconformity_score,
    )
    from monai_consema.evaluation.evaluate import Evaluation, evaluate
    from monai_consema.handlers.calibration_handler import ConformalCalibrationHandler
    from monai_consema.handlers.calibrator import ConformalMarginCalibrator
    from monai_consema.handlers.metric_handlers import (
        ConformalCoverageHandler,
        ConformalStretchHandler,
    )
    from monai_consema.handlers.weights import ConformalWeightsHandler
    from monai_consema.metrics.set_metrics import ConformalCoverageMetric, ConformalStretchMetric
    from monai_consema.monitoring.drift_tests import Monitoring
    from monai_consema.monitoring.monitor import monitor
    from monai_consema.options.parsing import parse_option
    from monai_consema.studies.study import study
    from monai_consema.transforms.array import ConformalDilation
    from monai_consema.transforms.cropping import (
        ConformalCropForeground,
        ConformalCropForegroundD,
        ConformalCropForegroundd,
    )
    from monai_consema.transforms.dictionary import ConformalDilationD, ConformalDilationd
    from monai_consema.transforms.instance_copy import ConformalInstancesd
    from monai_consema.transforms.saving import SaveConformalMasksd
    from monai_consema.transforms.to_file_grid import (
        ConformalLabelsd,
        ConformalMembersd,
        ConformalProbabilitiesd,
    )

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
    "ConformalInstancesd",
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
    "calibration.calibrate": ["calibrate"],
    "evaluation.evaluate": ["Evaluation", "evaluate"],
    "monitoring.monitor": ["monitor"],
    "monitoring.drift_tests": ["Monitoring"],
    "studies.study": ["study"],
    "calibration.plain_arrays": ["add_margin", "conformal_quantile", "nonconformity_score"],
    "options.parsing": ["parse_option"],
    "handlers.calibration_handler": ["ConformalCalibrationHandler"],
    "handlers.calibrator": ["ConformalMarginCalibrator"],
    "handlers.metric_handlers": ["ConformalCoverageHandler", "ConformalStretchHandler"],
    "metrics.set_metrics": ["ConformalCoverageMetric", "ConformalStretchMetric"],
    "handlers.weights": ["ConformalWeightsHandler"],
    "calibration.calibration": ["Calibration"],
    "transforms.array": ["ConformalDilation"],
    "transforms.cropping": [
        "ConformalCropForeground",
        "ConformalCropForegroundD",
        "ConformalCropForegroundDict",
        "ConformalCropForegroundd",
    ],
    "transforms.dictionary": ["ConformalDilationD", "ConformalDilationDict", "ConformalDilationd"],
    "transforms.instance_copy": ["ConformalInstancesd"],
    "transforms.to_file_grid": ["ConformalLabelsd", "ConformalMembersd", "ConformalProbabilitiesd"],
    "transforms.saving": ["SaveConformalMasksd"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            found = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            if module.startswith(("transforms.", "metrics.", "handlers.")):
                # This lets a config say "_target_": "ConformalDilationd". MONAI searches only the
                # modules that are loaded, and takes a class only from its own __module__. After
                # "import monai_consema", this package is loaded, but the class's module is not.
                found.__module__ = __name__
            return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
