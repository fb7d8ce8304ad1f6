"""Taking single cases out of a batch or an engine's output, decollated or not."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeGuard

from ignite.engine import Engine
from monai.data import decollate_batch
from torch.utils.data import DistributedSampler

from monai_consema.dataset.tensors.metadata import file_name_of
from monai_consema.errors import SettingsError


@dataclass(frozen=True)
class Sample:
    """One case of a batch."""

    pred: Any
    truth: Any
    #: Where its other keys are looked up, in turn: dicts of batches, or lists of dicts.
    containers: Sequence[Any]
    position: int

    def get(self, key: Hashable) -> Any:
        """Return this case's value from the first container that has the key, or None."""
        for container in self.containers:
            if values := column(container, key):
                return values[self.position]
        return None

    @property
    def file(self) -> str | None:
        """The file of its prediction, its ground truth or else its image."""
        if name := file_name_of(self.pred) or file_name_of(self.truth):
            return name
        images = column(self.containers[-1], "image")
        return file_name_of(images[self.position]) if images else None


def sampler_indices(engine: Engine) -> list[int]:
    """Return the indices that a ``DistributedSampler`` gives this rank; none without one."""
    sampler = getattr(engine.state.dataloader, "sampler", None)
    return list(sampler) if isinstance(sampler, DistributedSampler) else []


def unbatched(batch: Any) -> list[Any]:
    """Split a batch into its cases, each with its own metadata."""
    if getattr(batch, "is_batch", False):
        return list(decollate_batch(batch))
    return [batch[index] for index in range(len(batch))]


def column(container: Any, key: Hashable) -> list[Any] | None:
    """Return one key's value for each case, from a dict of batches or a list of dicts.

    Return None if any case lacks the key.
    """
    if isinstance(container, Mapping):
        batch = container.get(key)
        if _is_collated_paths(batch):
            return list(zip(*batch, strict=True))
        return None if batch is None else unbatched(batch)
    if _is_list_of_dicts(container) and all(item.get(key) is not None for item in container):
        return [item[key] for item in container]
    return None


def _is_collated_paths(batch: Any) -> TypeGuard[list[Sequence[str]]]:
    """Return whether each case had a list of paths, which a loader turns into a list of batches."""
    return isinstance(batch, list) and all(
        isinstance(item, list | tuple) and item and isinstance(item[0], str) for item in batch
    )


def _is_list_of_dicts(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, Mapping) for item in value)


def samples_in(
    engine: Engine, transform: Callable[[Any], Any] | None, *, with_truth: bool
) -> list[Sample]:
    """Return the cases of the batch that an engine has just run.

    The output, after ``transform``, may be dicts with "pred" and "label", a pair of batches, or
    predictions alone. Without ``with_truth``, the ground truths are all None.
    """
    output = transform(engine.state.output) if transform else engine.state.output
    if isinstance(output, Mapping) or _is_list_of_dicts(output):
        batches = [column(output, "pred"), column(output, "label")]
    elif isinstance(output, tuple) or (with_truth and isinstance(output, list)):
        batches = [None if batch is None else unbatched(batch) for batch in output]
    else:
        batches = [None if output is None else unbatched(output)]
    preds = batches[0] if batches else None
    truths = batches[1] if len(batches) > 1 else None
    if preds is None or len(batches) > 2:
        raise SettingsError(
            "output_transform must return (predictions, truths), as "
            "from_engine(['pred', 'label']) does"
        )
    if with_truth and (truths is None or any(truth is None for truth in truths)):
        raise SettingsError(
            "the engine's output holds no labels. Load them, and return (predictions, truths) from "
            "output_transform, or pass a folder of label files as truth"
        )
    containers = [engine.state.output, engine.state.batch]
    return samples_of(preds, truths if with_truth else None, containers)


def samples_of(y_pred: Any, y: Any, containers: Sequence[Any]) -> list[Sample]:
    """Split two batches, or lists of cases, into samples. ``y`` may be None."""
    preds = unbatched(y_pred)
    truths = [None] * len(preds) if y is None else unbatched(y)
    if len(preds) != len(truths):
        raise SettingsError(f"a batch has {len(preds)} predictions but {len(truths)} truths")
    pairs = enumerate(zip(preds, truths, strict=True))
    return [Sample(pred, truth, containers, position) for position, (pred, truth) in pairs]
