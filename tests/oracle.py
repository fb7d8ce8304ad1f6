"""The method again, slowly, from SciPy and the definitions. Shares no code with the package."""

import math
from fractions import Fraction

import numpy as np
from scipy import ndimage
from scipy.spatial import distance
from skimage.graph import MCP_Geometric


def distances(mask, element="cross", spacing=None):
    mask = np.asarray(mask) != 0
    if not mask.any():
        return np.full(mask.shape, np.inf)
    if element == "ball":
        return ndimage.distance_transform_edt(~mask, sampling=spacing)
    metric = {"cross": "taxicab", "cube": "chessboard"}[element]
    return ndimage.distance_transform_cdt(~mask, metric).astype(float)


def grow(mask, margin, element="cross", spacing=None):
    return distances(mask, element, spacing) <= margin * (1 + 1e-6)


def erode(mask, margin, element="cross", spacing=None):
    return ~grow(np.asarray(mask) == 0, margin, element, spacing)


def label_map(preds, sets, spacing=None):
    """Both hold a mask for each value. A voxel goes to the nearest prediction that reaches it."""
    values = sorted(preds)
    reached = np.array([sets[value] | preds[value] for value in values])
    lengths = np.array([distances(preds[value], "ball", spacing) for value in values])
    lengths = np.where(reached, np.minimum(lengths, 1e30), np.inf)
    first_of_the_nearest = (lengths <= lengths.min(axis=0) * (1 + 1e-6)).argmax(axis=0)
    return np.where(reached.any(axis=0), np.array(values)[first_of_the_nearest], 0)


def grown_map(pred, margins, element="cross", spacing=None):
    """The label map of a predicted one, with a margin for each value."""
    preds = {int(value): pred == int(value) for value in margins}
    sets = {int(v): grow(preds[int(v)], margin, element, spacing) for v, margin in margins.items()}
    return label_map(preds, sets, spacing)


def needed(size, tau):
    return math.ceil(Fraction(str(tau)) * int(size))


def score(pred, truth, tau=0.99, element="cross", spacing=None):
    inside = np.sort(distances(pred, element, spacing)[np.asarray(truth) != 0])
    return float(inside[needed(len(inside), tau) - 1]) if len(inside) else 0


def covers(conformal, truth, tau=0.99):
    return np.sum((conformal != 0) & (truth != 0)) >= needed(np.count_nonzero(truth), tau)


def quantile(scores, alpha=0.1):
    return sorted(scores)[math.ceil((len(scores) + 1) * (1 - Fraction(str(alpha)))) - 1]


def blend_levels(probability, spacing=None, floor=0.001, members=()):
    mask, above = (
        np.any([own, *members], axis=0) for own in (probability >= 0.5, probability > floor)
    )
    levels = -np.log(np.maximum(probability.astype(float), 1e-6))
    levels += 3 * distances(above, "ball", spacing)
    levels += distances(mask, "ball", spacing) / 2 if mask.any() else 0
    return np.where(mask, 0, levels)


def box_levels(mask, spacing):
    """The least padding of the bounding box, in mm, that takes each voxel in."""
    if not mask.any():
        return np.zeros(mask.shape)
    sides = zip(np.indices(mask.shape), np.nonzero(mask), spacing, strict=True)
    return np.max([abs(at - at.clip(own.min(), own.max())) * step for at, own, step in sides], 0)


def guided_costs(mask, scan, spacing=None):
    """The cost of each voxel. The scan has the mask's shape, or channels before that."""
    away = distances(mask, "ball", spacing)
    furthest = np.sort(away[~mask])[: mask.sum()][-1]
    ring = ~mask & (away <= furthest * (1 + 1e-6))
    values = np.reshape(scan, (-1, mask.size)).T.astype(float)
    sample = values[(mask | ring).ravel()]
    w, v = np.linalg.eigh(np.atleast_2d(np.cov(sample.T)))
    z = ((values - sample.mean(axis=0)) @ v / np.sqrt(w + 0.001 * w.max() + 1e-12))[:, -3:]
    bins = np.clip(np.floor(3 * (z.round(12) + 4)), 0, 23).astype(int)
    a, b = (
        ndimage.gaussian_filter(
            np.histogramdd(bins[part.ravel()], [range(25)] * z.shape[1])[0] / part.sum(),
            sigma=1,
            truncate=3,
        )[tuple(bins.T)]
        for part in (mask, ring)
    )
    return (1 + 3 * np.maximum(0, (b - a + 1e-7) / (a + b + 1e-7))).reshape(mask.shape)


def guided_levels(mask, scan, spacing=None):
    mask = np.asarray(mask) != 0
    if mask.all() or not mask.any():
        return np.where(mask, 0, np.inf)
    paths = MCP_Geometric(guided_costs(mask, scan, spacing), sampling=spacing)
    return paths.find_costs(np.argwhere(mask))[0]


def instance_levels(pred, spacing=None):
    """Each voxel's nearest ID, the lowest among ties, and its distance."""
    ids = np.unique(pred[pred != 0])
    if not len(ids):
        return np.zeros_like(pred), np.full(pred.shape, np.inf)
    lengths = np.array([distances(pred == value, "ball", spacing) for value in ids])
    nearest = lengths.min(axis=0)
    return ids[(lengths <= nearest * (1 + 1e-6)).argmax(axis=0)], nearest


def grown_instances(pred, margin, spacing=None):
    owners, lengths = instance_levels(pred, spacing)
    return np.where(lengths <= margin * (1 + 1e-6), owners, 0)


def matches(pred, truth):
    """The mask of each matched true instance, with its match's ID."""
    found = []
    for true in (truth == value for value in np.unique(truth[truth != 0])):
        for value in np.unique(pred[true & (pred != 0)]):
            if 2 * (true & (pred == value)).sum() > (true | (pred == value)).sum():
                found.append((true, value))
    return found


def instance_scores(pred, truth, tau=0.99, spacing=None):
    owners, lengths = instance_levels(pred, spacing)
    return [
        score_of(np.where(owners == value, lengths, np.inf), true, tau)
        for true, value in matches(pred, truth)
    ]


def instance_loss(grown, pred, truth, tau=0.99):
    """The share of the matched instances that are not covered, or None without any."""
    failed = [not covers(grown == value, true, tau) for true, value in matches(pred, truth)]
    return np.mean(failed) if failed else None


def instance_margin(subjects, alpha=0.1):
    """Each subject is a list of its images' scores."""
    subjects = [[image for image in images if image] for images in subjects]
    subjects = [images for images in subjects if images]
    for margin in sorted({0, *(s for images in subjects for image in images for s in image)}):
        losses = [
            sum(Fraction(sum(s > margin for s in image), len(image)) for image in images)
            / len(images)
            for images in subjects
        ]
        if (sum(losses) + 1) / (len(losses) + 1) <= Fraction(str(alpha)):
            return margin


def score_of(levels, truth, tau=0.99):
    return float(np.sort(levels[truth != 0])[needed(np.count_nonzero(truth), tau) - 1])


def margins(pairs, values=(1, 2), alpha=0.1, **options):
    return {
        str(value): quantile(
            [score(p == value, y == value, **options) for p, y in pairs if (y == value).any()],
            alpha,
        )
        for value in values
    }


def mean_dice(pairs, value):
    masks = [((pred == value).ravel(), (truth == value).ravel()) for pred, truth in pairs]
    return np.mean([1 - distance.dice(p, t) for p, t in masks if p.any() or t.any()])


def radius(mask, spacing=None):
    """That of the ball, or in 2D the disc, with a mask's size."""
    size = np.count_nonzero(mask) * np.prod(spacing or 1.0)
    return np.cbrt(3 * size / (4 * np.pi)) if mask.ndim == 3 else np.sqrt(size / np.pi)


def volume_score(pred, truth, spacing=None):
    return abs(radius(truth, spacing) - radius(pred, spacing))


def volume_interval(pred, q, spacing=None):
    """In mL or mm^2, or without a spacing in voxels."""
    radii = np.maximum(radius(pred, spacing) + np.array([-q, q]), 0)
    if pred.ndim == 2:
        return list(np.pi * radii**2)
    return list(4 / 3 * np.pi * radii**3 / (1000 if spacing else 1))


def dice(pred, truth):
    pred, truth = pred > 0, truth > 0
    return 2 * np.sum(pred & truth) / (pred.sum() + truth.sum())


def soft_uncertainty(probability):
    mask = probability >= 0.5
    soft_dice = 2 * probability[mask].sum(dtype=float) / (probability.sum(dtype=float) + mask.sum())
    return max(1 - soft_dice, 0.001)


def members_uncertainty(*masks):
    return max(1 - np.all(masks, axis=0).sum() / np.any(masks, axis=0).sum(), 0.001)
