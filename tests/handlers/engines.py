"""Real evaluators whose "image" is the prediction, so that the right answer is known."""

import torch
from monai.data import DataLoader, Dataset
from monai.engines import SupervisedEvaluator
from monai.transforms import LoadImaged


def dataset(pred_folder, truth_folder=None, **columns):
    items = [{"image": path} for path in sorted(pred_folder.iterdir())]
    for index, item in enumerate(items):
        item |= {"label": truth_folder / item["image"].name} if truth_folder else {}
        item |= {key: values[index] for key, values in columns.items()}
    load = LoadImaged(["image", "label"], ensure_channel_first=True, allow_missing_keys=True)
    return Dataset(items, load)


def evaluator(data, *, batch_size=1, sampler=None, network=None, **options):
    loader = DataLoader(data, batch_size=batch_size, sampler=sampler)
    return SupervisedEvaluator("cpu", loader, network or torch.nn.Identity(), **options)
