"""nnU-Net's own reading, preprocessing and export, around a network that needs no training.

A scan has two channels, which hold the probabilities of the labels 1 and 2, times 250.
"""

import json
import sys
from pathlib import Path

import numpy as np
import torch
from nnunetv2.evaluation.accumulate_cv_results import accumulate_cv_results
from nnunetv2.evaluation.evaluate_predictions import compute_metrics_on_folder
from nnunetv2.imageio.reader_writer_registry import recursive_find_reader_writer_by_name
from nnunetv2.inference.export_prediction import export_prediction_from_logits
from nnunetv2.preprocessing.preprocessors.default_preprocessor import DefaultPreprocessor
from nnunetv2.utilities.plans_handling.plans_handler import PlansManager


def plans_for(reader, scan):
    spacing = recursive_find_reader_writer_by_name(reader)().read_images([scan])[1]["spacing"]
    order = [0, 1, 2] if reader == "NaturalImage2DIO" else [2, 0, 1]
    configuration = {
        "architecture": {},
        "spacing": [spacing[axis] for axis in order],
        "normalization_schemes": ["NoNormalization"] * 2,
        "use_mask_for_norm": [False] * 2,
    }
    for kind in ("data", "seg", "probabilities"):
        configuration[f"resampling_fn_{kind}"] = "resample_data_or_seg_to_shape"
        configuration[f"resampling_fn_{kind}_kwargs"] = {"is_seg": kind == "seg", "order": 1}
    return {
        "image_reader_writer": reader,
        "transpose_forward": order,
        "transpose_backward": np.argsort(order).tolist(),
        "foreground_intensity_properties_per_channel": {"0": {}, "1": {}},
        "configurations": {"any": configuration},
    }


def predict(scans, folder, reader, dataset):
    """Leaves in ``folder`` what ``nnUNetv2_predict --save_probabilities`` does."""
    Path(folder).mkdir(parents=True)
    for first in sorted(Path(scans).glob(f"*_0000{dataset['file_ending']}")):
        plans = PlansManager(plans_for(reader, str(first)))
        configuration = plans.get_configuration("any")
        files = [str(first).replace("_0000", channel) for channel in ("_0000", "_0001")]
        data, _, properties = DefaultPreprocessor(verbose=False).run_case(
            files, None, plans, configuration, dataset
        )
        one, two = torch.from_numpy(data / 250).clip(1e-6)
        if plans.get_label_manager(dataset).has_regions:
            logits = torch.stack([torch.maximum(one, two), two]).logit()
        else:
            logits = torch.stack([(1 - one - two).clip(1e-6), one, two]).log()
        output = str(Path(folder, first.name.partition("_0000")[0]))
        export_prediction_from_logits(
            logits, properties, configuration, plans, dataset, output, True, 1
        )
    Path(folder, "plans.json").write_text(json.dumps(plans.plans))
    Path(folder, "dataset.json").write_text(json.dumps(dataset))


def pool_folds(model, truths):
    """As training ends each fold, and as ``nnUNetv2_find_best_configuration`` pools them."""
    reader = recursive_find_reader_writer_by_name("NibabelIO")()
    for folder in Path(model).glob("fold_*/validation"):
        summary = str(folder / "summary.json")
        compute_metrics_on_folder(truths, str(folder), summary, reader, ".nii.gz", [1, 2], None, 1)
    accumulate_cv_results(model, f"{model}/crossval_results_folds_0_1", (0, 1), 1)


def read(reader, path, result):
    voxels, properties = recursive_find_reader_writer_by_name(reader)().read_seg(path)
    np.savez(result, voxels=voxels, spacing=properties["spacing"])


if __name__ == "__main__":
    for arguments in json.loads(sys.argv[2]):
        globals()[sys.argv[1]](*arguments)
