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
    """Read a JSON or YAML file, which must hold a mapping."""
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
    """Return whether a value is one of MONAI's expressions ($), references (@) or macros (%)."""
    return isinstance(value, str) and value.startswith(("$", "@", "%"))


class BundleConfig:
    """A bundle's parsed config, with look-ups that follow references but run nothing."""

    def __init__(self, document: dict[str, Any], root: Path) -> None:
        """Wrap the parsed ``document`` of the bundle in the folder ``root``."""
        self.document = document
        self.root = root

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
        """Return what a chain of references leads to, and the id that it has there.

        A value that is no reference, or one to a missing key, comes back with ``identifier``.
        """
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
        """Return what a reference leads to, or any other value as it is."""
        return self.follow(value)[0]

    def class_name(self, component: Any) -> str:
        """Return the name of a component's class, or "" if this is no component.

        MONAI's classes lose their module, and the aliases of dictionary transforms become one:
        "monai.transforms.SaveImageDict" gives "SaveImaged".
        """
        component = self.value(component)
        if not isinstance(component, dict):
            return ""
        name = str(component.get("_target_", ""))
        if name.startswith("monai."):
            name = name.rpartition(".")[2]
        return re.sub(r"(?<=[a-z])(Dict|D)$", "d", name)

    def components(self, value: Any) -> list[dict[str, Any]]:
        """Return every component that can be reached from ``value``, through expressions too."""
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
