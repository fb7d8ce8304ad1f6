"""Print the tables of docs/results.md and docs/choosing.md, from the real data."""

from __future__ import annotations

import argparse
import csv
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import nibabel
import numpy as np

Row = dict[str, str]
ONE_SETTING = "--alpha", "0.1", "--tau", "0.99"


def study(*arguments: object) -> list[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        table = Path(scratch, "study.csv")
        command = [sys.executable, "-m", "monai_consema", "study", "--csv", table, *arguments]
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
        return list(csv.DictReader(table.read_text().splitlines()))


def inputs(data: Path, name: str) -> tuple[object, ...]:
    if name == "polyps":
        return data / "polyps/prob", data / "polyps/truth", "--threshold", 0.5
    return data / name / "pred", data / name / "truth"


def spread(row: Row, name: str, digits: int) -> str:
    mean, deviation = (f"{float(row[key] or 'nan'):,.{digits}f}" for key in (name, f"{name}_sd"))
    return mean if deviation == "nan" else f"{mean} ({deviation})"


def line(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def measures(row: Row) -> tuple[str, ...]:
    bare = f"{float(row['coverage_without_margin']):.3f}"
    sizes = spread(row, "stretch", 2), f"{float(row['added']):,.0f}"
    return spread(row, "coverage", 3), bare, *sizes, f"{spread(row, 'margin', 1)} {row['unit']}"


def data_sets(data: Path) -> Iterator[str]:
    for name in ("hippocampus", "pancreas", "polyps"):
        for element in ("cross", "cube", "ball"):
            for row in study(*inputs(data, name), *ONE_SETTING, "--element", element):
                yield line(name, row["label"], element, *measures(row))
    for row in study(
        *inputs(data, "multiorgan"), "--alpha", 0.2, "--tau", 0.9, "--element", "ball"
    ):
        yield line("multiorgan", row["label"], "ball", *measures(row))


def paper(data: Path) -> Iterator[str]:
    polyps = inputs(data, "polyps")
    for row, baseline in zip(study(*polyps), study(*polyps, "--family", "threshold"), strict=True):
        ours = spread(row, "coverage", 3), spread(row, "stretch", 2), spread(row, "margin", 1)
        yield line(row["alpha"], row["tau"], *ours, spread(baseline, "stretch", 2))


def families(data: Path) -> Iterator[str]:
    from_masks = [
        "--element cross",
        "--element ball",
        *(f"--family {f}" for f in ("scaled", "shaped", "auto")),
    ]
    soft = ["--family hybrid", "--family hybrid --floor 0.02", "--family threshold"]
    for name in ("polyps", "hippocampus", "pancreas"):
        cross: dict[str, float] = {}
        for flags in from_masks + soft * (name == "polyps"):
            for row in study(*inputs(data, name), *ONE_SETTING, *flags.split()):
                added = float(row["added"])
                change = added / cross.setdefault(row["label"], added) - 1
                sizes = f"{float(row['stretch']):.2f}", f"{added:,.0f}", f"{change:+.0%}"
                yield line(
                    name, row["label"], f"`{flags}`", f"{float(row['coverage']):.3f}", *sizes
                )


def _slices_table(data: Path, folder: Path) -> Path:
    """Three axial slices of each hippocampus as 2D cases, with the volume as their subject."""
    rows = ["pred,truth,volume"]
    for path in sorted((data / "hippocampus/truth").iterdir()):
        pred, truth = (
            nibabel.load(p).get_fdata() > 0 for p in (path.parents[1] / "pred" / path.name, path)
        )
        for index in np.quantile(np.nonzero(pred)[2], [0.25, 0.5, 0.75]).astype(int):
            names = [f"{path.name[:-7]}-{index}_{side}.npy" for side in ("pred", "truth")]
            np.save(folder / names[0], pred[..., index])
            np.save(folder / names[1], truth[..., index])
            rows.append(",".join([*names, path.name]))
    (folder / "slices.csv").write_text("\n".join(rows))
    return folder / "slices.csv"


def _sources_table(data: Path, folder: Path) -> Path:
    """Kvasir-SEG's masks are the JPEG files, and CVC-ClinicDB's the PNG files."""
    rows = ["pred,truth,source"]
    for truth in sorted((data / "polyps/truth").absolute().iterdir()):
        source = "Kvasir" if truth.suffix == ".jpg" else "ClinicDB"
        rows.append(f"{truth.parents[1] / 'prob' / truth.stem}.png,{truth},{source}")
    (folder / "sources.csv").write_text("\n".join(rows))
    return folder / "sources.csv"


def promises(data: Path) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as scratch:
        tables = {
            "hippocampus slices": ("--cases", _slices_table(data, Path(scratch))),
            "polyps by source": (
                "--cases",
                _sources_table(data, Path(scratch)),
                "--threshold",
                0.5,
            ),
        }
        for name, flags in [
            ("pancreas", "--risk"),
            ("polyps", "--risk"),
            ("hippocampus", "--delta 0.1"),
            ("hippocampus", "--joint"),
            ("polyps", "--per-lesion"),
            ("hippocampus", "--side inner"),
            ("hippocampus", "--side both"),
            ("hippocampus slices", "--subject volume"),
            ("polyps by source", "--group source"),
        ]:
            source = tables.get(name) or inputs(data, name)
            for row in study(*source, *ONE_SETTING, "--element", "ball", *flags.split()):
                yield line(f"`{flags}`", name, row.get("group") or row["label"], *measures(row))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real data; see docs/development.md")
    folder = parser.parse_args().data
    for table in (data_sets, paper, families, promises):
        print(f"\n{table.__name__}", *table(folder), sep="\n", flush=True)
