"""The tutorials' data: synthetic lesions, or the Decathlon's hippocampus task.

``source`` is None for synthetic data, "decathlon" to download the task into ``data/``, or a folder
with ``imagesTr`` and ``labelsTr`` (or ``images`` and ``truth``). The hippocampus's two labels are
merged into one.
"""

from __future__ import annotations

from pathlib import Path

import nibabel
import numpy as np

from monai_consema.demo import write_cohort

TRAINING_CASES = 40


def prepare(
    source: str | None, folder: Path, *, count: int = 200, predict: bool = True
) -> list[str]:
    """Fill ``images``, ``truth`` and ``pred`` in ``folder``, and return the files' names.

    On real data, the predictions come from a tiny UNet that is trained on other cases.
    """
    if source is None:
        write_cohort(folder, range(count))
    else:
        cases = _real_cases(source)
        training, cases = (
            (cases[:TRAINING_CASES], cases[TRAINING_CASES:]) if predict else ([], cases)
        )
        segment = _train_segmenter(training) if predict else None
        for image_file, label_file in cases[:count]:
            image = nibabel.load(image_file)
            arrays = {"images": image.get_fdata(dtype=np.float32), "truth": _mask(label_file)}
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
