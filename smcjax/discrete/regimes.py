"""Which steps of a series belong together: the groups from which an HMM starts.

States are cut in two, one at a time: by their steps' values, by the level around each step, or by
the spread and correlation around it. A few rounds of Baum-Welch follow each cut, and the likeliest
is kept. They treat short blocks as separate series, so that NumPy runs them all at once.

Axes are named C for candidates, K for states, D for channels, and L, B for a step and its block.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

_BLOCK, _WINDOW = 16, 4  # steps, and steps on each side
_MOST_BLOCKS, _MOST_FAR = 512, 8
_ROUNDS, _LAST_ROUNDS = 2, 4
_MOST_CUT, _MOST_SEARCHED = 3, 8  # states
_STEPS = (1, 2), (1, 2)  # for a sum over L and B
MOST_JOINT = 8  # channels
_PRIOR, _FEWEST = 0.5, 3  # steps


class Scores(NamedTuple):
    """An exponential family, whose log-density at each step is `natural(sums) @ statistics`.

    Attributes:
        statistics: `(F, T)`, and 0 at gaps.
        natural: from the weighted sums of the statistics, `(..., F)`, to the likeliest parameters.
    """

    statistics: np.ndarray
    natural: Callable[[np.ndarray], np.ndarray]


def gaussian(x: np.ndarray) -> Scores:
    """For `(G, D, T)`: G independent vectors. With z = (1, x) and M = E z zᵀ, the log-density is
    -(zᵀ M⁻¹ z + log det M) / 2 and a constant."""
    z = np.concatenate([np.ones_like(x[:, :1]), x], axis=1)
    z = np.where(np.isnan(x).any(axis=1, keepdims=True), 0, z)
    products = z[:, :, None] * z[:, None]

    def natural(sums: np.ndarray) -> np.ndarray:
        moments = sums.reshape(*sums.shape[:-1], *products.shape[:3])
        moments = moments + 1e-12 * np.eye(z.shape[1]) * (1 + moments[..., :1, :1])
        moments /= moments[..., :1, :1].copy()
        inverse = np.linalg.inv(moments)
        inverse[..., 0, 0] += np.linalg.slogdet(moments)[1]
        return inverse.reshape(sums.shape) / -2

    return Scores(products.reshape(-1, x.shape[-1]), natural)


def poisson(counts: np.ndarray) -> Scores:
    """For `(D, T)`. With a row for each outcome, it scores symbols and binomial counts too."""

    def natural(sums: np.ndarray) -> np.ndarray:
        total, exposure = np.split(np.maximum(sums, np.finfo(float).tiny), 2, axis=-1)
        return np.concatenate([np.log(total) - np.log(exposure), -total / exposure], axis=-1)

    return Scores(np.vstack([np.nan_to_num(counts), ~np.isnan(counts)]), natural)


def standardized(x: np.ndarray) -> np.ndarray:
    spread = np.nanstd(x, axis=1, keepdims=True)
    return (x - np.nanmean(x, axis=1, keepdims=True)) / np.where(spread > 0, spread, 1)


def find(
    values: np.ndarray,
    scores: Sequence[Scores],
    series: np.ndarray,
    count: int,
    random: np.random.Generator | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The weight of each state at each step, `(T, K)`, and the moves between states, `(K, K)`.

    Args:
        values: `(D, T)` standardised, with NaN at gaps.
        series: `(T,)` the number of each step's series.
        random: picks each cut, in place of the search.
    """
    index = _blocks(series, np.nanmax(abs(values), axis=0))
    real = index >= 0
    statistics = np.vstack([one.statistics for one in scores])
    share = _PRIOR * _noise(values)
    search = _Search(scores, statistics[:, index] * real, share * statistics.mean(axis=1), real)
    blocked = np.where(real, values[:, index], np.nan)
    weights = real[None].astype(float)
    moves = _sticky(weights[None])[0]
    for size in range(2, count + 1):
        is_searched = random is None and size <= _MOST_SEARCHED
        candidates = _cuts(blocked, weights, _MOST_CUT if is_searched else 1, random)
        if not candidates:
            raise ValueError(
                f"y varies too little to start {count} states from. Use fewer, or more data."
            )
        if is_searched:
            weights, moves = search.best(candidates, _LAST_ROUNDS if size == count else _ROUNDS)
        else:
            weights, moves = candidates[0], _sticky(candidates[0][None])[0]
    place = np.full(len(series), -1)
    place[index[real]] = np.flatnonzero(real)
    searched = (place >= 0) * weights.reshape(count, -1)[:, place]
    return share / len(series) + searched.T, moves


def _blocks(series: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """`(L, B)` the steps of each block, and -1 after a series' end.

    Of a long series it takes evenly spaced blocks, and those that reach farthest from the mean.
    """
    within = np.arange(len(series)) - np.searchsorted(series, series)
    first = np.flatnonzero(within % _BLOCK == 0)
    if len(first) > _MOST_BLOCKS:
        farthest = np.argsort(np.maximum.reduceat(distance, first))[-_MOST_FAR:]
        even = np.linspace(0, len(first) - 1, _MOST_BLOCKS).astype(int)
        first = first[np.union1d(even, farthest)]
    index = first + np.arange(_BLOCK)[:, None]
    return np.where(np.append(series, np.full(_BLOCK, -1))[index] == series[first], index, -1)


def _noise(values: np.ndarray) -> float:
    """The usual change from step to step, as a share of the variance, in the clearest channel.

    Each state is given a little of the whole series, so that none collapses. That little must not
    blur states that lie close together.
    """
    least = 1.0
    for row in values:
        changes = np.sort(np.diff(row[~np.isnan(row)]) ** 2)
        if changes.any():
            middle = np.sum(changes == 0) + len(changes)  # twice that of those that are not 0
            least = np.minimum(least, (changes[(middle - 1) // 2] + changes[middle // 2]) / 2)
    return least


def _cuts(
    values: np.ndarray, weights: np.ndarray, most: int, random: np.random.Generator | None
) -> list[np.ndarray]:
    """The weights `(K + 1, L, B)` after each way to cut one of the `most` widest states."""
    seen, filled = ~np.isnan(values), np.nan_to_num(values)
    totals = np.maximum(np.tensordot(weights, seen, _STEPS), np.finfo(float).tiny)
    means = np.tensordot(weights, filled, _STEPS) / totals
    scatter = np.tensordot(weights, filled**2, _STEPS) - totals * means**2
    widths = scatter.sum(axis=1) * (1 if random is None else random.exponential(size=len(means)))
    found: list[list[np.ndarray]] = []
    for state in np.argsort(-widths, kind="stable"):
        own, cuts = weights[state], []
        views = _views(seen * (filled - means[state][:, None, None]), seen, own)
        if random is not None:
            mixed = np.vstack([views[0], *(view / 2 for view in views[1:])])
            views = [mixed * random.lognormal(0, 1.5, (len(mixed), 1, 1)), *views]
        for view in views:
            score = _on_main_axis(view, own)
            level = 0 if random is None else np.quantile(score[own > 0], random.uniform(0.1, 0.9))
            above = own * (score > level)
            if np.minimum(above.sum(), (own - above).sum()) > 0.5:
                is_cut = np.arange(len(weights))[:, None, None] == state
                cuts.append(np.concatenate([weights - is_cut * above, above[None]]))
        if cuts:
            found.append(cuts)
        if len(found) == most:
            break
    return [cut for cuts in found for cut in cuts]


def _views(residuals: np.ndarray, seen: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Centred features of a state's steps: their values, and the level and the spread nearby."""

    def average(features: np.ndarray, seen: np.ndarray) -> np.ndarray:
        total = np.sum(weights * seen, axis=(1, 2), keepdims=True)
        return np.sum(weights * features, axis=(1, 2), keepdims=True) / np.where(total, total, 1)

    steps = np.arange(len(weights))
    near = (abs(steps[:, None] - steps) <= _WINDOW) / (2 * _WINDOW + 1)
    main = np.where(weights >= weights.max() / 2, residuals, np.nan)
    if not np.any(np.nanmax(main, axis=(1, 2)) > np.nanmin(main, axis=(1, 2))):
        # Its steps have one value, such as a symbol, and differ only in what surrounds them.
        around = np.roll(residuals, 1, axis=1), near @ residuals
        return [view - average(view, np.ones_like(seen)) for view in around]
    row, column = 2 * [np.arange(len(seen))]
    if 1 < len(seen) <= MOST_JOINT:
        row, column = np.triu_indices(len(seen))
    products, both = residuals[row] * residuals[column], seen[row] & seen[column]
    spread = np.sign(products) * np.sqrt(abs(products))
    spread = both * (spread - average(spread, both))
    return [residuals, near @ (weights * residuals), near @ (weights * spread)]


def _on_main_axis(features: np.ndarray, weights: np.ndarray) -> np.ndarray:
    flat = features.reshape(len(features), -1)
    axis = np.linalg.eigh(flat * weights.ravel() @ flat.T)[1][:, -1]
    return (axis * np.sign(axis[np.argmax(abs(axis))]) @ flat).reshape(weights.shape)


def _sticky(weights: np.ndarray) -> np.ndarray:
    """Groups cut by value switch too often, since they ignore how much the states overlap."""
    before, after = (a.reshape(*a.shape[:2], -1) for a in (weights[:, :, :-1], weights[:, :, 1:]))
    return (_moves(before @ after.mT) + np.eye(weights.shape[1])) / 2


def _moves(counts: np.ndarray) -> np.ndarray:
    counts = counts + 1 / counts.shape[-1]
    return counts / counts.sum(axis=-1, keepdims=True)


class _Search(NamedTuple):
    scores: Sequence[Scores]
    statistics: np.ndarray
    prior: np.ndarray
    real: np.ndarray

    def best(self, candidates: list[np.ndarray], rounds: int) -> tuple[np.ndarray, np.ndarray]:
        """A state of a step or two is collapsing onto them, which is likely but of no use."""
        weights = np.stack(candidates)
        moves = _sticky(weights)
        for _ in range(rounds):
            weights, moves, log_likelihood = self._round(weights, moves)
        is_sound = weights.sum(axis=(2, 3)).min(axis=1) > _FEWEST
        merit = np.where(is_sound | ~is_sound.any(), log_likelihood.round(4), -np.inf)
        best = len(merit) - 1 - merit[::-1].argmax()
        return weights[best], moves[best]

    def _round(self, weights: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, ...]:
        """An M-step for the emissions, then forward-backward, on `(C, K, L, B)`."""
        flat = self.statistics.reshape(len(self.statistics), -1)
        sums = weights.reshape(*weights.shape[:2], -1) @ flat.T + self.prior
        parts = np.split(sums, np.cumsum([len(one.statistics) for one in self.scores])[:-1], -1)
        natural = np.dstack([one.natural(a) for one, a in zip(self.scores, parts, strict=True)])
        logs = (natural @ flat).reshape(weights.shape).transpose(2, 0, 1, 3).copy()
        peak = logs.max(axis=2, keepdims=True)
        density = np.exp(np.maximum(logs - peak, -200))

        # No move is much rarer than 1 / T, so a block is too short to underflow.
        forward, ahead = density.copy(), density
        shares = weights.sum(axis=(2, 3)) + _PRIOR
        forward[0] *= (shares / shares.sum(axis=1, keepdims=True))[..., None]
        for t in range(1, len(forward)):
            forward[t] *= moves.mT @ forward[t - 1]
        future = np.ones_like(forward)
        for t in range(len(forward) - 1, 0, -1):
            ahead[t] *= future[t]
            future[t - 1] = moves @ ahead[t]
        likelihood = forward[-1].sum(axis=1, keepdims=True)
        scale = self.real[:, None, None] / likelihood
        counts = moves * np.sum(forward[:-1] @ (ahead * scale)[1:].mT, axis=0)
        total = np.log(likelihood).sum(axis=(1, 2)) + peak.sum(axis=(0, 2, 3))
        return (forward * future * scale).transpose(1, 2, 0, 3).copy(), _moves(counts), total
