"""A bundle's folder: its inference config, its metadata, and the command that runs it."""

from __future__ import annotations

import json
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from monai_consema.bundle.config_reader import BundleConfig, read_document
from monai_consema.errors import BundleError
from monai_consema.messages import Message

CONFIG_NAMES = ("inference.json", "inference.yaml", "inference.yml")
#: The key of the metadata under which an exported bundle states its guarantee.
GUARANTEE_KEY = "conformal"


@dataclass(frozen=True)
class BundleFolder:
    """A bundle's folder, with its inference config and its metadata parsed."""

    root: Path
    config_file: Path
    config: BundleConfig
    #: Empty if it has none.
    metadata: dict[str, Any]

    @classmethod
    def read(cls, root: Path, config_file: Path | None) -> BundleFolder:
        """Read a bundle, with ``config_file`` in place of its usual inference config."""
        if config_file:
            candidates = [config_file]
        else:
            candidates = [root / "configs" / name for name in CONFIG_NAMES]
        source = next((path for path in candidates if path.is_file()), None)
        if source is None:
            tried = ", ".join(map(str, candidates))
            raise BundleError(Message(root, f"has no inference config: looked for {tried}"))
        config = BundleConfig(read_document(source), root)
        meta_file = _meta_file(root)
        metadata = read_document(meta_file) if meta_file.is_file() else {}
        return cls(root, source, config, metadata)

    @property
    def meta_file(self) -> Path:
        """The path of its metadata.json, which need not exist."""
        return _meta_file(self.root)

    @property
    def is_exported(self) -> bool:
        """Whether ``bundle --export`` wrote it, so that it already grows its masks."""
        stated = self.metadata.get(GUARANTEE_KEY)
        return isinstance(stated, dict) and "guarantee" in stated

    def run_id(self, evaluator_id: str) -> str:
        """Return the key of the config that runs the evaluator."""
        document = self.config.document
        if "run" in document:
            return "run"
        for key, value in document.items():
            if f"@{evaluator_id}.run(" in str(value):
                return key
        raise BundleError(f"none of its keys runs the evaluator ($@{evaluator_id}.run())")

    def command(
        self, run_id: str, images: str, overlay: Path | None = None, more: Sequence[str] = ()
    ) -> str:
        """Return the shell command that runs it on a folder of images."""
        words = ["python", "-m", "monai.bundle", "run"]
        if run_id != "run":
            words += ["--run_id", run_id]
        words += ["--bundle_root", str(self.root)]
        if self.metadata:
            words += ["--meta_file", str(self.meta_file)]
        if "dataset_dir" in self.config.document:
            words += ["--dataset_dir", images]
        files = str(self.config_file)
        if overlay:
            files = json.dumps([files, str(overlay)], ensure_ascii=False)
        return shlex.join([*words, "--config_file", files, *more])


def _meta_file(root: Path) -> Path:
    return root / "configs" / "metadata.json"
