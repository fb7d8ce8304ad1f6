"""Small bundles with each kind of postprocessing in the MONAI model zoo.

Their network needs no training: an image holds each voxel's class, and a fixed 1 x 1 convolution
turns class v into the highest score for channel v.
"""

import json
from dataclasses import dataclass, field

import numpy as np
import torch
import yaml
from PIL import Image

from tests import cohorts


def step(target, keys="pred", **options):
    return {"_target_": target, "keys": keys, **options}


def invert(nearest):
    return step("Invertd", transform="@preprocessing", orig_keys="image", nearest_interp=nearest)


def saver(**options):
    return step(
        "SaveImaged", output_dir="@output_dir", output_postfix="", separate_folder=False, **options
    )


SOFTMAX, ARGMAX = step("Activationsd", softmax=True), step("AsDiscreted", argmax=True)
TURN = step("Orientationd", "image", axcodes="LPS")
COARSEN = step("Spacingd", "image", pixdim=[0.913, 1.307, 2.5], mode="nearest")
MERGE = (
    "$lambda x: torch.where(x[[2]] > 0, 4, "
    "torch.where(x[[0]] > 0, 1, torch.where(x[[1]] > 0, 2, 0)))"
)


@dataclass
class Kind:
    postprocessing: list
    preprocessing: list = field(default_factory=lambda: [TURN])
    names: list = field(default_factory=lambda: ["background", "head", "tail"])
    values: tuple = (1, 2)
    #: Weights and biases, where they are not those of a classifier.
    layer: tuple | None = None
    pictures: bool = False


KINDS = {
    "softmax": Kind([SOFTMAX, invert(False), ARGMAX, saver()], [TURN, COARSEN]),
    "whole body": Kind(
        [SOFTMAX, ARGMAX, invert(True), saver()],
        names=["background", *(f"organ/{value}" for value in range(1, 105))],
        values=(7, 104),
    ),
    "fractional": Kind(
        [ARGMAX, invert(False), saver(output_dtype="uint8")], [{**COARSEN, "mode": "bilinear"}]
    ),
    "fractional floats": Kind([ARGMAX, invert(False), saver()], [{**COARSEN, "mode": "bilinear"}]),
    "brats": Kind(
        [
            step("Activationsd", sigmoid=True),
            invert(False),
            step("AsDiscreted", threshold=0.5),
            step("Lambdad", func=MERGE),
            saver(),
        ],
        names=["Tumor core", "Whole tumor", "Enhancing tumor"],
        values=(1, 2, 3),
        layer=([9, 9, 9], [-13.5, -4.5, -22.5]),
    ),
    "foreground": Kind(
        [
            invert(False),
            {**ARGMAX, "to_onehot": 2},
            step("Lambdad", func="$lambda x : x[1:]"),
            saver(output_ext=".png", scale=255),
        ],
        [step("Resized", "image", spatial_size=[44, 44], mode="nearest-exact")],
        names=["background", "tools"],
        values=(1,),
        pictures=True,
    ),
    "no invert": Kind(
        [SOFTMAX, ARGMAX, saver(resample=True, mode="nearest")],
        [TURN, COARSEN, step("SpatialPadd", "image", spatial_size=[24, 24, 12])],
    ),
}


def config_of(kind):
    load = step("LoadImaged", "image", ensure_channel_first=True)
    return {
        "imports": ["$import glob"],
        "bundle_root": ".",
        "dataset_dir": "",
        "output_dir": "$@bundle_root + '/eval'",
        "network": {
            "_target_": f"torch.nn.Conv{2 if kind.pictures else 3}d",
            "in_channels": 1,
            "out_channels": len(kind.names),
            "kernel_size": 1,
        },
        "preprocessing": {"_target_": "Compose", "transforms": [load, *kind.preprocessing]},
        "dataset": {
            "_target_": "Dataset",
            "data": "$[{'image': path} for path in sorted(glob.glob(@dataset_dir + '/*'))]",
            "transform": "@preprocessing",
        },
        "postprocessing": {"_target_": "Compose", "transforms": kind.postprocessing},
        "handlers": [
            {
                "_target_": "CheckpointLoader",
                "load_path": "$@bundle_root + '/models/model.pt'",
                "load_dict": {"model": "@network"},
            }
        ],
        "evaluator": {
            "_target_": "SupervisedEvaluator",
            "device": "cpu",
            "val_data_loader": {"_target_": "DataLoader", "dataset": "@dataset"},
            "network": "@network",
            "postprocessing": "@postprocessing",
            "val_handlers": "@handlers",
        },
        "run": ["$@evaluator.run()"],
    }


def write_bundle(root, kind, config=None, *, suffix="json"):
    for folder in ("configs", "models"):
        (root / folder).mkdir(parents=True)
    dump = json.dumps if suffix == "json" else yaml.safe_dump
    (root / f"configs/inference.{suffix}").write_text(dump(config or config_of(kind)))
    output = {"type": "image", "channel_def": dict(enumerate(kind.names))}
    (root / "configs/metadata.json").write_text(
        json.dumps({"network_data_format": {"outputs": {"pred": output}}})
    )
    classes = np.arange(len(kind.names))
    weight, bias = (
        torch.tensor(part, dtype=torch.float32)
        for part in kind.layer or (2 * classes, -(classes**2))
    )
    state = {"weight": weight.reshape(-1, *[1] * (3 if kind.pictures else 4)), "bias": bias}
    torch.save(state, root / "models/model.pt")
    return root


def write_data(root, kind):
    """Folders (images, labels) of ten cases."""
    if not kind.pictures:
        pairs = cohorts.pairs(10, values=kind.values)
        as_brats = (
            [(image, np.choose(truth, (0, 2, 1, 4)).astype("u1")) for image, truth in pairs]
            if kind.layer
            else None
        )
        return cohorts.write_cohort(root, as_brats or pairs)
    for index, (image, truth) in enumerate(cohorts.pairs(10, shape=(22, 22), values=(1,))):
        for folder, data in [("pred", image), ("truth", truth * 255)]:
            (root / folder).mkdir(exist_ok=True)
            Image.fromarray(np.roll(data, (index, 9), axis=(0, 1))).save(
                root / folder / f"case{index:02d}.png"
            )
    return root / "pred", root / "truth"
