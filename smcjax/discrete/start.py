"""Starting values for an HMM: split the steps into groups, and match each group's moments.

Steps are grouped by their value and, more weakly, by the level and spread around them, which
separates regimes that share their values. This runs on the host.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from smcjax import dist
from smcjax.core.series import Series
from smcjax.core.types import PyTree

_SHARED = 0.02  # the part of each step's weight that is spread over all groups
_WINDOW = 5
_MOST_SYMBOLS = 32


def start(
    series: Series,
    num_states: int,
    family: Any,
    total_count: Any,
    random: np.random.Generator | None,
) -> tuple[np.ndarray, np.ndarray, Any]:
    """The initial probabilities, transition probabilities and emissions."""
    y, opens = _end_to_end(series)
    if isinstance(family, Mapping) != isinstance(y, Mapping) or (
        isinstance(y, Mapping) and set(family) != set(y)
    ):
        raise ValueError(
            f"emissions is {family!r}, but y has the structure {jax.tree.structure(y)}. Give one "
            f"class from smcjax.dist for an array, or a dict of them for a dict of arrays."
        )
    columns = np.hstack(jax.tree.leaves(jax.tree.map(_columns, family, y)))
    labels = _group(columns, num_states, random)
    weights = (1 - _SHARED) * np.eye(num_states)[labels] + _SHARED / num_states
    counts = (weights[:-1] * ~opens[1:, None]).T @ weights[1:] + 1 / num_states
    # Groups cut by value switch too often, since they ignore how much the states overlap.
    transition = (counts / counts.sum(axis=1, keepdims=True) + np.eye(num_states)) / 2
    emissions = jax.tree.map(lambda f, a: _matched(f, a, weights, total_count), family, y)
    joined = dist.Joint(**emissions) if isinstance(emissions, Mapping) else emissions
    return weights.mean(axis=0), transition, joined


def _end_to_end(series: Series) -> tuple[PyTree, np.ndarray]:
    """All the real steps, and whether each is the first of its series."""
    t = np.arange(series.num_steps)
    real = t >= 0 if series.length is None else t < np.asarray(series.length)[:, None]
    y = jax.tree.map(lambda a: np.asarray(a, float)[real], series.y)
    return y, np.broadcast_to(t == 0, real.shape)[real]


def _columns(family: Any, y: np.ndarray) -> np.ndarray:
    """`(T, C)` centred features of one array of observations, with 0 at gaps."""
    flat = y.reshape(len(y), -1)
    if np.isnan(flat).all(axis=0).any():
        raise ValueError("y has a channel with no observations. Leave that channel out.")
    if family is dist.Categorical:
        symbols, counts = np.unique(flat[~np.isnan(flat)], return_counts=True)
        common = symbols[np.sort(np.argsort(-counts, kind="stable")[:_MOST_SYMBOLS])]
        marks = np.where(np.isnan(flat)[..., None], np.nan, flat[..., None] == common)
        return np.nan_to_num(marks - np.nanmean(marks, axis=0)).reshape(len(y), -1)
    spread = np.nanstd(flat, axis=0)
    return np.nan_to_num((flat - np.nanmean(flat, axis=0)) / np.where(spread > 0, spread, 1))


def _group(columns: np.ndarray, count: int, random: np.random.Generator | None) -> np.ndarray:
    """A label for each step, by halving a group along its main axis until there are enough."""

    def around(values: np.ndarray) -> np.ndarray:
        padded = np.pad(values, [(_WINDOW // 2, _WINDOW // 2), (0, 0)], mode="edge")
        return np.lib.stride_tricks.sliding_window_view(padded, _WINDOW, axis=0).mean(axis=-1)

    points = np.hstack([columns, around(columns) / 4, around(np.abs(columns)) / 4])
    if random is not None:
        points = points * random.lognormal(0, 1.5, points.shape[1])
    labels = np.zeros(len(points), int)
    for new in range(1, count):
        groups = [points[labels == k] - points[labels == k].mean(axis=0) for k in range(new)]
        scatter = np.array([np.sum(group**2) * np.ptp(group, axis=0).any() for group in groups])
        if not scatter.any():
            raise ValueError(
                f"y varies too little to start {count} states from. Use fewer, or more data."
            )
        chosen = np.argmax(scatter if random is None else scatter * random.exponential(size=new))
        score = groups[chosen] @ np.linalg.eigh(groups[chosen].T @ groups[chosen])[1][:, -1]
        cut = _best_cut(score) if random is None else np.quantile(score, random.uniform(0.1, 0.9))
        above = score > cut if cut < score.max() else score >= cut
        labels[np.flatnonzero(labels == chosen)[above]] = new
    level = [columns[labels == k, 0].mean() for k in range(count)]
    return np.argsort(np.argsort(level))[labels]


def _best_cut(score: np.ndarray) -> float:
    """The threshold that leaves the least scatter within two sides of centred values."""
    ordered, below = np.sort(score), np.arange(1, len(score))
    between = np.cumsum(ordered)[:-1] ** 2 / (below * (len(score) - below))
    return float(ordered[np.argmax(between)])


def _matched(family: Any, y: np.ndarray, weights: np.ndarray, total_count: Any) -> Any:
    """The distribution of each state, with the weighted moments of `y`."""

    def average(values: np.ndarray) -> np.ndarray:
        total = np.tensordot(weights, np.nan_to_num(values), (0, 0))
        return total / np.tensordot(weights, ~np.isnan(values), (0, 0))

    if family is dist.Categorical:
        symbols = np.arange(int(np.nanmax(y)) + 1)
        counts = np.stack([np.tensordot(weights, y == s, (0, 0)) for s in symbols], axis=-1)
        shares = counts / np.maximum(counts.sum(axis=-1, keepdims=True), np.finfo(float).tiny)
        return family(probs=(shares + shares.mean(axis=0)) / 2)
    if family is dist.LogNormal:
        if np.nanmin(y) <= 0:
            raise ValueError("y is not all positive, as LogNormal needs. Choose other emissions.")
        y = np.log(y)
    mean = average(y)
    if family is dist.Poisson:
        return family(mean)
    if family is dist.Bernoulli:
        return family(probs=(mean + mean.mean(axis=0)) / 2)
    if family is dist.Binomial:
        if total_count is None:
            raise TypeError("Binomial emissions need the number of trials. Pass total_count=...")
        return family(total_count, probs=mean / total_count)
    if not np.all(np.nanmax(y, axis=0) > np.nanmin(y, axis=0)):
        raise ValueError("y has a constant channel, whose spread cannot be fitted. Leave it out.")
    variance = np.stack([average((y - centre) ** 2)[k] for k, centre in enumerate(mean)])
    if family in (dist.Normal, dist.LogNormal):
        return family(mean, np.sqrt(variance))
    if family is dist.MultivariateNormal and y.ndim == 2:
        return family(mean, variance[..., None] * np.eye(y.shape[1]))
    if family is dist.StudentT:
        return family(np.full(mean.shape, 8.0), mean, np.sqrt(variance * 6 / 8))
    if family is dist.Laplace:
        return family(mean, np.sqrt(variance / 2))
    if family is dist.Gamma:
        return family(mean**2 / variance, mean / variance)
    if family is dist.NegativeBinomial:
        return family(mean, mean**2 / np.maximum(variance - mean, mean / 4))
    raise TypeError(
        f"There is no start for emissions={family!r} and rows of shape {y.shape[1:]}. Pass a class "
        f"such as dist.Normal, or build the HMM from your own values."
    )
