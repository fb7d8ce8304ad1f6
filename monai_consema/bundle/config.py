"""A bundle's config as plain data. References are followed; ``$`` expressions are never run."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from monai_consema.errors import BundleError
from monai_consema.messages import Message

_REFERENCE = re.compile(r"(?:\$?@|%)(\w+(?:(?:#|::)\w+)*)")
_MISSING = object()


def read_document(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        document = json.loads(raw) if path.suffix.lower() == ".json" else yaml.safe_load(raw)
    except OSError as error:
        raise BundleError(Message(path, f"cannot be read: {error.strerror}")) from None
    except (ValueError, yaml.YAMLError, RecursionError) as error:
        raise BundleError(Message(path, f"is not valid JSON or YAML: {error}")) from None
    if not isinstance(document, dict):
        raise BundleError(Message(path, "is not a mapping of keys to values"))
    return document


def is_expression(value: Any) -> bool:
    return isinstance(value, str) and value.startswith(("$", "@", "%"))


class BundleConfig:
    def __init__(self, document: dict[str, Any], root: Path) -> None:
        """``root`` is the bundle's folder."""
        self.document, self.root = document, root

    def at(self, identifier: str) -> Any:
        """Return the value that an id such as ``postprocessing#transforms`` names."""
        value: Any = self.document
        for key in re.split("#|::", identifier):
            if isinstance(value, list) and key.isdecimal() and int(key) < len(value):
                value = value[int(key)]
            elif isinstance(value, dict) and key in value:
                value = value[key]
            else:
                return _MISSING
        return value

    def follow(self, value: Any, identifier: str = "") -> tuple[Any, str]:
        """What a chain of references leads to, and the id that it has there."""
        seen = set()
        while isinstance(value, str) and (reference := _REFERENCE.fullmatch(value)):
            if value in seen:
                raise BundleError(f"the reference {value} leads back to itself")
            seen.add(value)
            if (target := self.at(reference[1])) is _MISSING:
                break
            value, identifier = target, reference[1]
        return value, identifier

    def value(self, value: Any) -> Any:
        return self.follow(value)[0]

    def class_name(self, component: Any) -> str:
        """Without its module if it is MONAI's; "" if this is no component."""
        component = self.value(component)
        target = str(component.get("_target_", "")) if isinstance(component, dict) else ""
        name = target.rpartition(".")[2] if target.startswith("monai.") else target
        return re.sub(r"(?<=[a-z])(Dict|D)$", "d", name)

    def components(self, value: Any) -> list[dict[str, Any]]:
        """Every component that can be reached from ``value``, through expressions too."""
        reached = self.reachable(value)
        return [item for item in reached if isinstance(item, dict) and "_target_" in item]

    def reachable(self, value: Any) -> Iterator[Any]:
        """Yield ``value``, all that it holds, and all that it refers to."""
        waiting, seen = [value], set()
        while waiting:
            item = waiting.pop()
            if id(item) in seen:
                continue
            seen.add(id(item))
            yield item
            if isinstance(item, dict):
                waiting += item.values()
            elif isinstance(item, list):
                waiting += item
            elif is_expression(item):
                waiting += [self.at(name) for name in _REFERENCE.findall(item)]
