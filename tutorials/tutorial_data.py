"""The tutorials' data: synthetic lesions, or the Decathlon's hippocampus task.

``source`` is None for synthetic data, "decathlon" to download the task into ``data/``, or a folder
with ``imagesTr`` and ``labelsTr`` (or ``images`` and ``truth``). The hippocampus's two labels are
merged into one, unless ``two_labels`` is set.
"""

from __future__ import annotations

from pathlib import Path

import nibabel
import numpy as np

from monai_consema.demo import write_cohort

TRAINING_CASES = 40


def prepare(
    source: str | None,
    folder: Path,
    *,
    count: int = 200,
    predict: bool = True,
    two_labels: bool = False,
) -> list[str]:
    """Fill ``images``, ``truth`` and ``pred`` in ``folder``, and return the files' names.

    On real data, the predictions come from a tiny UNet that is trained on other cases.
    """
    if source is None:
        write_cohort(folder, range(count), two_labels=two_labels)
    else:
        cases = _real_cases(source)
        training, cases = (
            (cases[:TRAINING_CASES], cases[TRAINING_CASES:]) if predict else ([], cases)
        )
        segment = _train_segmenter(training) if predict else None
        for image_file, label_file in cases[:count]:
            image = nibabel.load(image_file)
            truth = nibabel.load(label_file).get_fdata() if two_labels else _mask(label_file)
            arrays = {"images": image.get_fdata(dtype=np.float32), "truth": truth.astype(np.uint8)}
            arrays |= {"pred": segment(arrays["images"])} if segment else {}
            for kind, array in arrays.items():
                (folder / kind).mkdir(exist_ok=True)
                nibabel.Nifti1Image(array, image.affine).to_filename(
                    folder / kind / image_file.name
                )
    return sorted(path.name for path in (folder / "truth").iterdir())


def _mask(path: Path) -> np.ndarray:
    return (nibabel.load(path).get_fdata() > 0).astype(np.uint8)


def _real_cases(source: str) -> list[tuple[Path, Path]]:
    """In a random order, so that any part of them is like any other."""
    if source == "decathlon":
        from monai.apps import DecathlonDataset

        task, root = "Task04_Hippocampus", Path("data")
        root.mkdir(exist_ok=True)
        download = not (root / task).exists()
        listed = DecathlonDataset(
            root, task, "training", val_frac=0, cache_num=0, download=download
        )
        cases = sorted((Path(item["image"]), Path(item["label"])) for item in listed.data)
    else:
        decathlon = Path(source, "imagesTr").is_dir()
        images, labels = ("imagesTr", "labelsTr") if decathlon else ("images", "truth")
        files = sorted(Path(source, images).glob("[!.]*.nii.gz"))
        cases = [(path, Path(source, labels, path.name)) for path in files]
    if not cases:
        raise FileNotFoundError(f"{source} holds no imagesTr/*.nii.gz or images/*.nii.gz")
    return [cases[index] for index in np.random.default_rng(0).permutation(len(cases))]


def _train_segmenter(cases: list[tuple[Path, Path]]):
    import torch
    from monai.losses import DiceLoss
    from monai.networks.nets import UNet

    def padded(array: np.ndarray) -> torch.Tensor:
        return torch.tensor(np.pad(array, [(0, -side % 4) for side in array.shape]))[
            None, None
        ].float()

    def as_input(image: np.ndarray) -> torch.Tensor:
        return padded((image - image.mean()) / image.std())

    torch.manual_seed(0)
    network = UNet(3, 1, 1, channels=(8, 16, 32), strides=(2, 2), num_res_units=1)
    optimiser, loss = torch.optim.Adam(network.parameters(), 5e-3), DiceLoss(sigmoid=True)
    examples = [(as_input(nibabel.load(x).get_fdata()), padded(_mask(y))) for x, y in cases]
    for image, truth in examples * 12:
        optimiser.zero_grad()
        loss(network(image), truth).backward()
        optimiser.step()

    def segment(image: np.ndarray) -> np.ndarray:
        logits = network(as_input(image)).detach()[0, 0].numpy()
        return (logits[tuple(map(slice, image.shape))] > 0).astype(np.uint8)

    return segment


def write_ensemble_cohort(folder: Path, seeds: range) -> Path:
    """Synthetic 2D masks in ``truth``, ``pred`` and ``fold_1`` to ``fold_3``."""
    x, y = np.ogrid[:160, :160]
    for seed in seeds:
        rng = np.random.default_rng(seed)
        centre, radius = rng.uniform(45, 70, 2), rng.uniform(11, 18)
        truth = np.hypot(x - centre[0], y - centre[1]) < radius
        if rng.random() < 0.25:
            second = rng.uniform(105, 150, 2)
            truth |= np.hypot(x - second[0], y - second[1]) < rng.uniform(3, 6)
        masks, wobble = {"truth": truth}, 5 if rng.random() < 0.15 else rng.uniform(0.4, 1.2)
        shared = centre + rng.normal(0, 0.7 * wobble, 2)
        for name in ("pred", "fold_1", "fold_2", "fold_3"):
            seen = shared + rng.normal(0, 0.8 * wobble, 2)
            masks[name] = np.hypot(x - seen[0], y - seen[1]) < radius - 0.6 * wobble
        for name, mask in masks.items():
            (folder / name).mkdir(parents=True, exist_ok=True)
            image = nibabel.Nifti1Image(mask.astype(np.uint8), np.diag([0.8, 0.8, 1, 1]))
            image.to_filename(folder / name / f"case{seed:03d}.nii.gz")
    return folder


def lobed_case(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A synthetic 2D scan, prediction and truth. The model leaves out a lobe of the lesion."""
    rng = np.random.default_rng(seed)
    x, y = np.ogrid[:72, :72]
    radius, angle = rng.uniform(11, 15), rng.uniform(0, 2 * np.pi)
    lobe = 36 + radius * np.array([np.cos(angle), np.sin(angle)])
    distances = np.hypot(x - 36, y - 36)
    truth = (distances < radius) | (np.hypot(x - lobe[0], y - lobe[1]) < rng.uniform(3, 8))
    return rng.normal(100 + 60 * truth, 12), distances < radius - rng.uniform(0, 1), truth


def cell_case(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Synthetic instance maps of cells, with unrelated IDs. The model misses one cell in ten."""
    rng = np.random.default_rng(seed)
    x, y = np.ogrid[:96, :96]
    pred, truth = np.zeros((2, 96, 96), np.uint16)
    places = rng.permutation(
        [(row, column) for row in range(12, 96, 18) for column in range(12, 96, 18)]
    )
    for true_id, pred_id in enumerate(1 + rng.permutation(16), start=1):
        centre, radius = places[true_id] + rng.uniform(-2, 2, 2), rng.uniform(5, 8)
        truth[np.hypot(x - centre[0], y - centre[1]) < radius] = true_id
        seen = centre + rng.normal(0, 0.6, 2)
        if rng.random() < 0.9:
            pred[np.hypot(x - seen[0], y - seen[1]) < radius - 0.5] = pred_id
    return pred, truth
