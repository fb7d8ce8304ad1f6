"""Which of an engine's image readers reverse a file's axes, as no metadata records that."""

from __future__ import annotations

from ignite.engine import Engine
from monai.data import ITKReader, PILReader


def reversing_readers(engine: Engine) -> set[str]:
    """Return which of "itk" and "pil" read an engine's images as z, y, x, or rows first.

    The readers are found by a depth-first search from the data loader, through its data sets and
    their transforms.
    """
    readers: set[str] = set()
    waiting, seen = [engine.state.dataloader], set()
    while waiting:
        item = waiting.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, ITKReader) and item.reverse_indexing:
            readers.add("itk")
        elif isinstance(item, PILReader) and not item.reverse_indexing:
            readers.add("pil")
        for name in ("dataset", "datasets", "transform", "transforms", "_loader", "readers"):
            inner = getattr(item, "__dict__", {}).get(name)
            if isinstance(inner, list | tuple):
                waiting.extend(inner)
            elif inner is not None:
                waiting.append(inner)
    return readers
