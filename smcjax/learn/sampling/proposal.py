"""A mixture of Student's t distributions, fitted to weighted points (Cappé and others, 2008).

Its tails are heavier than the exponential ones that a log or a logit gives most posteriors.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

_DF, _EM_STEPS = 6.0, 15
_RIDGE = 1e-13  # of each variance, so that a scale that follows a flat ridge can still be factored
_WIDE_SHARE, _WIDENING = 0.1, 3.0


class Proposal(NamedTuple):
    """
    Attributes:
        shares, centres, scales: `(K,)`, `(K, P)` and `(K, P, P)`.
    """

    shares: np.ndarray
    centres: np.ndarray
    scales: np.ndarray

    def defensive(self) -> "Proposal":
        """With a wide copy of each component, which bounds the weights (Hesterberg, 1995)."""
        shares = np.outer([1 - _WIDE_SHARE, _WIDE_SHARE], self.shares).ravel()
        scales = np.concatenate([self.scales, _WIDENING**2 * self.scales])
        return Proposal(shares, np.tile(self.centres, (2, 1)), scales)

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        points = random.normal(size=(count, self.centres.shape[1]))
        points /= np.sqrt(random.chisquare(_DF, (count, 1)) / _DF)
        chosen = random.choice(len(self.shares), count, p=self.shares)
        for k, factor in enumerate(np.linalg.cholesky(self.scales)):
            points[chosen == k] = self.centres[k] + points[chosen == k] @ factor.T
        return points

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return special.logsumexp(self._terms(points)[0], axis=0)

    def refitted(self, points: np.ndarray, weights: np.ndarray) -> "Proposal":
        """By EM. Each scale counts as P more points, so that none collapses onto a few."""
        size, new = points.shape[1], self
        counts = weights / (weights @ weights)  # they sum to the effective sample size
        for _ in range(_EM_STEPS):
            terms, distances = new._terms(points)
            owned = counts * special.softmax(terms, axis=0)
            pulls, totals = owned * (_DF + size) / (_DF + distances), owned.sum(axis=1)
            centres = (pulls @ points + self.centres) / (pulls.sum(axis=1, keepdims=True) + 1)
            offsets = points - centres[:, None]
            scatter = (pulls[..., None] * offsets).mT @ offsets + size * self.scales
            scales = scatter * (1 + _RIDGE * np.eye(size)) / (totals + size)[:, None, None]
            new = Proposal((totals + 1) / (totals + 1).sum(), centres, scales)
        return new

    def split(self) -> "Proposal":
        """The likeliest component as two, apart along its longest axis in units of its margins."""
        k = int(self.shares.argmax())
        unit = np.sqrt(self.scales[k].diagonal())
        lengths, axes = np.linalg.eigh(self.scales[k] / unit / unit[:, None])
        move = unit * axes[:, -1] * np.sqrt(lengths[-1]) / 2
        shares, centres, scales = (np.concatenate([a, a[k][None]]) for a in self)
        shares[[k, -1]] /= 2
        centres[[k, -1]] += [move, -move]
        scales[[k, -1]] -= np.outer(move, move)
        return Proposal(shares, centres, scales)

    def _terms(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`(K, n)` each component's log-density with its share, and the squared distances."""
        size, factors = points.shape[1], np.linalg.cholesky(self.scales)
        distances = np.sum(np.linalg.solve(factors, (points - self.centres[:, None]).mT) ** 2, 1)
        constant = special.gammaln((_DF + size) / 2) - special.gammaln(_DF / 2)
        constant -= size / 2 * np.log(_DF * np.pi)
        heights = np.log(self.shares) - np.log(factors.diagonal(0, 1, 2)).sum(axis=1) + constant
        return heights[:, None] - (_DF + size) / 2 * np.log1p(distances / _DF), distances


def normalized(log_weights: np.ndarray) -> np.ndarray:
    return special.softmax(log_weights)


def effective_size(log_weights: np.ndarray) -> float:
    weights = normalized(log_weights)
    return float(np.nan_to_num(1 / (weights @ weights)))


def tail_index(log_weights: np.ndarray) -> float:
    """Hill's estimate. Above 1/2 the weights have no variance, and above 1 no mean."""
    largest = np.sort(log_weights)[-int(3 * np.sqrt(len(log_weights))) :]
    return float(np.mean(largest[1:] - largest[0]))
