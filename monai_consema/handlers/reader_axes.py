"""Which of an engine's image readers reverse a file's axes, as no metadata records that."""

from __future__ import annotations

from ignite.engine import Engine
from monai.data import ITKReader, PILReader


def reversing_readers(engine: Engine) -> set[str]:
    """Of "itk" and "pil": those that give z, y, x, or rows first."""
    found: set[str] = set()
    waiting, seen = [engine.state.dataloader], set()
    while waiting:
        item = waiting.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, ITKReader) and item.reverse_indexing:
            found.add("itk")
        elif isinstance(item, PILReader) and not item.reverse_indexing:
            found.add("pil")
        for name in ("dataset", "datasets", "transform", "transforms", "_loader", "readers"):
            inner = getattr(item, "__dict__", {}).get(name)
            waiting += inner if isinstance(inner, list | tuple) else [inner] * (inner is not None)
    return found
