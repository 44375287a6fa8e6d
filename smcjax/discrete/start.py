"""Starting values for an HMM: find regimes among the observed steps, and match their moments."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from smcjax import dist
from smcjax.core.control import on_host
from smcjax.core.series import Series
from smcjax.core.types import PyTree, take
from smcjax.discrete import regimes

_MOST_SYMBOLS = 32
_WITHOUT_SPREAD = dist.Poisson, dist.Bernoulli, dist.Binomial, dist.Categorical
_COUNTS = *_WITHOUT_SPREAD, dist.NegativeBinomial
_TOWARDS_GAUSSIAN = {dist.LogNormal: np.log, dist.Gamma: np.cbrt, dist.NegativeBinomial: np.sqrt}


def start(
    series: Series,
    num_states: int,
    family: Any,
    total_count: Any,
    random: np.random.Generator | None,
) -> tuple[np.ndarray, np.ndarray, Any]:
    """The initial probabilities, transition probabilities and emissions."""
    y, which, spacing = _observed_steps(series)
    if isinstance(family, Mapping) != isinstance(y, Mapping) or (
        isinstance(y, Mapping) and set(family) != set(y)
    ):
        raise ValueError(
            f"emissions is {family!r}, but y has the structure {jax.tree.structure(y)}. Give one "
            f"class from smcjax.dist for an array, or a dict of them for a dict of arrays."
        )
    parts = list(zip(jax.tree.leaves(family), jax.tree.leaves(y), strict=True))
    values, scores = zip(*(_as_searched(*part, total_count) for part in parts), strict=True)
    flat = [one for own in scores for one in own]
    weights, moves = regimes.find(np.vstack(values), flat, which, num_states, random)
    order = _order(*parts[0], weights)
    weights, moves, stays = weights.T[order].T, moves[order].T[order].T, np.eye(num_states)
    transition = stays + (moves - stays) / spacing
    emissions = jax.tree.map(lambda f, a: _matched(f, a, weights, total_count), family, y)
    joined = dist.Joint(**emissions) if isinstance(emissions, Mapping) else emissions
    return weights.sum(axis=0) / weights.sum(), transition, joined


def _observed_steps(series: Series) -> tuple[PyTree, np.ndarray, float]:
    """The steps that are not gaps, the number of each one's series, and their usual spacing."""
    y = jax.tree.map(lambda a: on_host(a, float)[() if series.is_stack else None], series.y)
    seen = np.dstack([~np.isnan(a.reshape(*a.shape[:2], -1)) for a in jax.tree.leaves(y)])
    if not seen.any(axis=(0, 1)).all():
        raise ValueError("y has a channel with no observations. Leave that channel out.")
    which, step = np.nonzero(seen.any(axis=2))
    apart = np.diff(step)[np.diff(which) == 0]
    return take(y, (which, step)), which, np.median(apart) if len(apart) else 1


def _as_searched(
    family: Any, y: np.ndarray, total_count: Any
) -> tuple[np.ndarray, list[regimes.Scores]]:
    """`(D, T)` values to cut by, and a likelihood that resembles the family's."""
    x = y.reshape(len(y), -1).T
    if family is dist.Categorical:
        symbols, counts = np.unique(x[~np.isnan(x)], return_counts=True)
        common = symbols[np.sort(np.argsort(-counts, kind="stable")[:_MOST_SYMBOLS])]
        marks = np.vstack([np.where(np.isnan(a), np.nan, a == common[:, None]) for a in x])
        return marks - np.nanmean(marks, axis=1, keepdims=True), [regimes.poisson(marks)]
    if family is dist.Binomial and total_count is None:
        raise TypeError("Binomial emissions need the number of trials. Pass total_count=...")
    if family is dist.LogNormal and np.nanmin(y) <= 0:
        raise ValueError("y is not all positive, as LogNormal needs. Choose other emissions.")
    most = total_count if family is dist.Binomial else 1 if family is dist.Bernoulli else np.inf
    if family in _COUNTS and np.any((y < 0) | (y > most)):
        raise ValueError(f"y leaves the support of {family.__name__}. Choose other emissions.")
    if family in _WITHOUT_SPREAD:
        outcomes = x if family is dist.Poisson else np.vstack([x, (most - y).reshape(len(y), -1).T])
        return regimes.standardized(np.sqrt(x)), [regimes.poisson(outcomes)]
    if family in (dist.StudentT, dist.Laplace):  # so that outliers do not make a regime
        x = x - np.nanmedian(x, axis=1, keepdims=True)
        width = 2 * np.nanmedian(abs(x), axis=1, keepdims=True)
        x = np.where(width > 0, np.arcsinh(x / np.where(width > 0, width, 1)), x)
    x = regimes.standardized(_TOWARDS_GAUSSIAN.get(family, np.positive)(x))
    is_whole = ~np.isnan(x).any(axis=0)
    if family is not dist.MultivariateNormal or len(x) > min(
        regimes.MOST_JOINT, is_whole.sum() / 10
    ):
        return x, [regimes.gaussian(x[:, None])]
    rest = [] if is_whole.all() else [np.where(is_whole, np.nan, x)[:, None]]
    return x, [regimes.gaussian(part) for part in (x[None], *rest)]


def _average(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    total = np.tensordot(weights, np.nan_to_num(values), (0, 0))
    return total / np.tensordot(weights, ~np.isnan(values), (0, 0))


def _moments(y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = _average(y, weights)
    return mean, np.stack([_average((y - a) ** 2, w) for a, w in zip(mean, weights.T, strict=True)])


def _order(family: Any, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By the first channel's mean or, if that differs much more, by its standard deviation."""
    first = y.reshape(len(y), -1)[:, 0]
    mean, variance = _moments(np.log(first) if family is dist.LogNormal else first, weights)
    is_spread = (family not in _COUNTS) & (np.ptp(np.sqrt(variance)) > 2 * np.ptp(mean))
    return np.argsort(np.where(is_spread, variance, mean), kind="stable")


def _covariance(y: np.ndarray, weights: np.ndarray, mean: np.ndarray, std: np.ndarray) -> Any:
    """One state's, with its correlations shrunk a little, which keeps it positive definite."""
    z = np.nan_to_num((y - mean) / std)
    products = weights * z.T @ z
    scale, kept = std / np.sqrt(np.diag(products)), 1 - len(std) / (len(std) + weights.sum())
    return kept * products * np.outer(scale, scale) + (1 - kept) * np.diag(std**2)


def _matched(family: Any, y: np.ndarray, weights: np.ndarray, total_count: Any) -> Any:
    """The distribution of each state, with the weighted moments of `y`."""
    if family is dist.Categorical:
        symbols = np.arange(int(np.nanmax(y)) + 1)
        counts = np.stack([np.tensordot(weights, y == s, (0, 0)) for s in symbols], axis=-1)
        shares = counts / np.maximum(counts.sum(axis=-1, keepdims=True), np.finfo(float).tiny)
        return family(probs=(shares + shares.mean(axis=0)) / 2)
    if family is dist.LogNormal:
        y = np.log(y)
    mean, variance = _moments(y, weights)
    if family is dist.Poisson:
        return family(mean)
    if family is dist.Bernoulli:
        return family(probs=(mean + mean.mean(axis=0)) / 2)
    if family is dist.Binomial:
        return family(total_count, probs=mean / total_count)
    if not np.all(np.nanmax(y, axis=0) > np.nanmin(y, axis=0)):
        raise ValueError("y has a constant channel, whose spread cannot be fitted. Leave it out.")
    if family in (dist.Normal, dist.LogNormal):
        return family(mean, np.sqrt(variance))
    if family is dist.MultivariateNormal and y.ndim == 2:
        states = zip(weights.T, mean, np.sqrt(variance), strict=True)
        return family(mean, np.stack([_covariance(y, *state) for state in states]))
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
