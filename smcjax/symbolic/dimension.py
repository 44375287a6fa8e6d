"""The box-counting dimension: the slope of log N(ε) against log 1/ε, for N(ε) occupied boxes."""

from typing import Any

import numpy as np

_POINTS_PER_BOX = 10
_LEAST_SIZES = 3


def box_dimension(points: Any, *, sizes: Any = None) -> float:
    """Estimate the box-counting dimension of the set that `(T, D)` points are drawn from.

    Args:
        points: such as `model.states(symbols)`.
        sizes: the sides of the boxes. By default the points' extent is halved for as long as
            boxes hold ten points on average and rounding allows, and the finer half of those
            sizes is used, or the finest three.
    """
    points = np.asarray(points)
    if points.ndim != 2 or not points.size or not np.isfinite(points).all():
        raise ValueError(
            f"points has shape {points.shape}, and must be finite, with a row for each point. "
            f"For points on a line, pass points[:, None]."
        )
    eps = np.finfo(points.dtype if points.dtype.kind == "f" else float).eps
    points = points.astype(np.float64)
    resolution = 16 * eps * np.abs(points).max()
    points = points - points.min(axis=0)
    if sizes is None:
        if points.max() <= resolution:
            return 0.0
        sizes = _resolved_sizes(points, resolution)
    sizes = np.asarray(sizes, float)
    if sizes.ndim != 1 or len(set(sizes)) < 2 or not (np.isfinite(sizes) & (sizes > 0)).all():
        raise ValueError(f"sizes is {sizes}. Give two or more different positive numbers.")
    counts = [_count_boxes(points, size) for size in sizes]
    return float(np.polyfit(-np.log(sizes), np.log(counts), 1)[0])


def _resolved_sizes(points: np.ndarray, resolution: float) -> list[float]:
    sizes, size = [], points.max() / 2
    while size > resolution and _count_boxes(points, size) * _POINTS_PER_BOX <= len(points):
        sizes.append(size)
        size /= 2
    if len(sizes) < _LEAST_SIZES:
        raise ValueError(
            f"{len(points)} points fill boxes of only {len(sizes)} sizes, and a slope needs "
            f"{_LEAST_SIZES}. Give more points, or choose sizes=..."
        )
    return sizes[-max(_LEAST_SIZES, len(sizes) // 2) :]


def _count_boxes(points: np.ndarray, size: float) -> int:
    last = np.maximum(np.ceil(points.max(axis=0) / size) - 1, 0)  # The far faces are closed.
    boxes = np.ascontiguousarray(np.minimum(np.floor(points / size), last))
    return len(np.unique(boxes.view(f"V{boxes[0].nbytes}")))
