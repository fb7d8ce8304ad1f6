"""Print the tables of docs/results.md and docs/choosing.md, from the real data."""

from __future__ import annotations

import argparse
import csv
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.guided_results import guided
from monai_consema import conformal_quantile
from monai_consema.text import format_number

Row = dict[str, str]
ONE_SETTING = "--alpha", "0.1", "--tau", "0.99"


def table_of(*arguments: object) -> list[Row]:
    """Run a command whose last argument is the flag for a CSV file, and return its rows."""
    with tempfile.TemporaryDirectory() as scratch:
        table = Path(scratch, "table.csv")
        command = [sys.executable, "-m", "monai_consema", *arguments, table]
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
        return list(csv.DictReader(table.read_text().splitlines()))


def study(*arguments: object) -> list[Row]:
    return table_of("study", *arguments, "--csv")


def inputs(data: Path, name: str) -> tuple[object, ...]:
    if name == "polyps":
        return data / "polyps/prob", data / "polyps/truth", "--threshold", 0.5
    if name == "ensemble":
        # The other 120 truths are those of the folds' training cases.
        sides = data / "hippocampus-folds/new/ensemble", data / "hippocampus/truth"
        return *sides, "--threshold", 0.5, "--skip-bad-cases"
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
    for row in study(*inputs(data, "liver-tumour"), *ONE_SETTING, "--element", "ball"):
        yield line("liver-tumour", row["label"], "ball", *measures(row))
    for row in study(
        *inputs(data, "multiorgan"), "--alpha", 0.2, "--tau", 0.9, "--element", "ball"
    ):
        yield line("multiorgan", row["label"], "ball", *measures(row))


def paper(data: Path) -> Iterator[str]:
    polyps = inputs(data, "polyps")
    for row, baseline in zip(study(*polyps), study(*polyps, "--family", "threshold"), strict=True):
        ours = spread(row, "coverage", 3), spread(row, "stretch", 2), spread(row, "margin", 1)
        yield line(row["alpha"], row["tau"], *ours, spread(baseline, "stretch", 2))


def smaller_sets(data: Path) -> Iterator[str]:
    ball = "--element ball"
    for name, base, choices in [
        ("pancreas", "--element cross", [f"{ball} --members", f"{ball} --review 0.2 --members"]),
        ("polyps", "--element cross", [f"{ball} --review 0.1", "--family blend --review 0.1"]),
        ("liver-tumour", ball, [f"{ball} --found-lesions"]),
    ]:
        plain = None
        for flags in (base, *choices):
            members = sorted(data.glob(f"{name}/members/*")) * flags.endswith("--members")
            (row,) = study(*inputs(data, name), *ONE_SETTING, *flags.split(), *members)
            plain = plain or row
            added = (
                f"{float(row['added_volume'] or row['added']):,.0f} {row['volume_unit'] or 'px'}"
            )
            given_up = ""
            if "review_share" in row:
                given_up = f"{float(row['review_share_all']):.0%} of cases go to review"
            if "missed_lesions" in row:
                lesions, cases = (
                    float(row[key]) for key in ("missed_lesions", "cases_with_missed_lesion")
                )
                given_up = f"{lesions:.0%} of lesions are missed, in {cases:.0%} of cases"
            size = "added_volume" if row["volume_unit"] else "added"
            share = float(row[size]) / float(plain[size])
            figures = (
                f"{float(row['coverage']):.3f}",
                f"{float(row['stretch']):,.1f}",
                added,
                f"{share:.3f}",
            )
            yield line(name, f"`{flags}`", *figures, given_up)


def families(data: Path) -> Iterator[str]:
    from_masks = ["--element ball", *(f"--family {f}" for f in ("scaled", "shaped", "auto"))]

    def added(flags: str) -> list[float]:
        return [
            float(row["added"])
            for name in ("polyps", "hippocampus", "pancreas")
            for row in study(*inputs(data, name), *ONE_SETTING, *flags.split())
        ]

    cross = added("--element cross")
    for flags in from_masks:
        changes = (own / plain - 1 for own, plain in zip(added(flags), cross, strict=True))
        yield line(f"`{flags}`", *(f"{change:+.0%}" for change in changes))


def from_probabilities(data: Path) -> Iterator[str]:
    for name in ("ensemble", "polyps"):
        choices = ["--element ball", *(f"--family {f}" for f in ("blend", "hybrid", "threshold"))]
        studies = (study(*inputs(data, name), *ONE_SETTING, *flags.split()) for flags in choices)
        for ball, *others in zip(*studies, strict=True):
            shares = (f"{float(row['added']) / float(ball['added']):.2f}" for row in others)
            yield line(name, ball["label"], *shares, f"{float(others[0]['coverage']):.3f}")


def crops(data: Path) -> Iterator[str]:
    for name in ("pancreas", "liver-tumour"):
        (row,) = study(*inputs(data, name), "--alpha", 0.1, "--tau", 1, "--family", "box")
        bare, held = (f"{float(row[key]):.3f}" for key in ("coverage_without_margin", "coverage"))
        yield line(
            name, bare, held, f"{spread(row, 'margin', 1)} mm", f"{float(row['kept_share']):.1%}"
        )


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
        by_source = "--cases", _sources_table(data, Path(scratch)), "--threshold", 0.5
        for name, flags in [
            ("pancreas", "--risk"),
            ("polyps", "--risk"),
            ("polyps", "--delta 0.1"),
            ("polyps", "--per-lesion"),
            ("polyps", "--per-lesion --min-lesion 50"),
            ("polyps", "--group source"),
        ]:
            source = by_source if "--group" in flags else inputs(data, name)
            for row in study(*source, *ONE_SETTING, "--element", "ball", *flags.split()):
                figures = (
                    f"{float(row['coverage']):.3f}",
                    f"{float(row['stretch']):.2f}",
                    f"{float(row['margin']):.1f} {row['unit']}",
                )
                yield line(f"`{flags}`", " ".join(filter(None, [name, row.get("group")])), *figures)


def instances(data: Path) -> Iterator[str]:
    for row in study(*inputs(data, "nuclei"), "--instances", "--alpha", 0.1, "--tau", 0.9, 0.99):
        unmatched = (f"{float(row[f'unmatched_{side}']):.0%}" for side in ("true", "predicted"))
        yield line(row["tau"], *measures(row), *unmatched)


def _hard_polyps(data: Path, folder: Path) -> tuple[Path, Path]:
    """Write the polyps' masks without their probabilities, and return them with their truths."""
    for path in (data / "polyps/prob").iterdir():
        mask = np.asarray(Image.open(path).convert("L")) > 127
        Image.fromarray(mask.astype(np.uint8) * 255).save(folder / path.name)
    return folder, data / "polyps/truth"


def intervals(data: Path) -> Iterator[str]:
    flags = *ONE_SETTING, "--runs", 100, "--intervals", "volume", "dice"
    members = "--members", *sorted(data.glob("pancreas/members/*"))
    with tempfile.TemporaryDirectory() as scratch:
        for name, source in [
            ("hippocampus", inputs(data, "hippocampus")),
            ("polyps", _hard_polyps(data, Path(scratch))),
            ("polyps, with probabilities", inputs(data, "polyps")),
            ("pancreas", inputs(data, "pancreas")),
            ("pancreas, with four members", (*inputs(data, "pancreas"), *members)),
            ("liver-tumour", inputs(data, "liver-tumour")),
        ]:
            for row in study(*source, *flags):
                width = f"{format_number(float(row['volume_width']))} {row['volume_unit'] or 'px'}"
                relative = f"{float(row['volume_relative_width']):.2f}"
                volume = spread(row, "volume_coverage", 3), width, relative
                dice = spread(row, "dice_coverage", 3), f"{float(row['dice_bound']):.2f}"
                yield line(name, row["label"], *volume, *dice)


def intervals_by_size(data: Path) -> Iterator[str]:
    """The coverage of the polyps' area interval in each third of them, by the predicted area."""
    with tempfile.TemporaryDirectory() as scratch:
        flags = "--intervals", "volume", "-o", Path(scratch, "polyps.json")
        rows = table_of("calibrate", *inputs(data, "polyps"), *flags, "--scores")
    rows.sort(key=lambda row: int(row["predicted_voxels"]))
    scores = np.array([float(row["volume_score"]) for row in rows])
    thirds = 3 * np.arange(len(rows)) // len(rows)
    rng, coverages = np.random.default_rng(0), []
    for _ in range(100):
        calibrating, testing = np.array_split(rng.permutation(len(rows)), 2)
        holds = scores[testing] <= conformal_quantile(scores[calibrating])
        coverages.append([holds[thirds[testing] == third].mean() for third in range(3)])
    yield line("polyps", *(f"{coverage:.2f}" for coverage in np.mean(coverages, axis=0)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real data; see docs/development.md")
    folder = parser.parse_args().data
    of_results = data_sets, intervals, intervals_by_size, paper
    of_choosing = smaller_sets, families, from_probabilities, guided, crops, promises, instances
    for table in (*of_results, *of_choosing):
        print(f"\n{table.__name__}", *table(folder), sep="\n", flush=True)
