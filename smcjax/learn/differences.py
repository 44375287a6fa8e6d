"""The information from differences of the score, with a test of its own accuracy.

It needs no program for second derivatives, which would take longer to compile than P scores to run.
Each move is a small share of a standard error, along the axes of a rough covariance. The true
information is symmetric, and errors of rounding and truncation are not, so asymmetry shows them.
"""

import numpy as np

from smcjax.core.types import epsilon
from smcjax.learn.kernels import Measurement, Scores

_WORST_ASYMMETRY = 0.02  # of the curvature in any direction; standard errors are then within 1%
_LONGEST = 10  # times the intended move: symmetry cannot show an error along the move itself


def information(now: Measurement, scores: Scores, covariance: np.ndarray) -> np.ndarray | None:
    """`(P, P)`, or `None` unless it is accurate and positive definite, as at a ridge it is not."""
    free, active, length = now.point.free, np.asarray(now.point.active), epsilon() ** 0.3
    among, found = np.ix_(active, active), np.zeros(covariance.shape)
    try:
        axes = np.linalg.cholesky(covariance[among]).T @ np.eye(len(free))[active]
        axes /= np.maximum(abs(axes * now.point.bounded).max(axis=1, keepdims=True), 1)
        places = (free + length * axes).astype(free.dtype)
        moves = (places.astype(float) - free)[:, active]  # as they are after rounding
        falls = (now.run.score - scores(places))[:, active]
        along = falls @ moves.T
        root = np.linalg.cholesky((along + along.T) / 2)
        asymmetry = np.linalg.solve(root, np.linalg.solve(root, (along - along.T) / 2).T)
        is_accurate = np.linalg.norm(asymmetry, 2) < _WORST_ASYMMETRY
        found[among] = np.linalg.solve(moves, falls)
    except np.linalg.LinAlgError:
        return None
    is_short = along.diagonal().max() < (_LONGEST * length) ** 2
    return (found + found.T) / 2 if is_accurate and is_short else None
