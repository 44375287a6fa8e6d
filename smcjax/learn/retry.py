"""Second attempts, where Newton steps have ended without a probe confirming their derivatives.

Each returns the first result unless its own is better. An attempt that is dropped leaves no trace.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from smcjax.core.model import Model
from smcjax.core.types import epsilon
from smcjax.learn.curvature import rounding_error
from smcjax.learn.kernels import has_many, locate, moved
from smcjax.learn.newton import RESOLUTION
from smcjax.learn.objective import Objective
from smcjax.learn.status import Status
from smcjax.learn.task import Optimization, OptimizationResult

Again: TypeAlias = Callable[[OptimizationResult, Objective, Model], Optimization]

_SAME_IN_NOISE = 0.15  # nats, between the log-likelihoods of two fits with particles
_MOST_BASES = 2  # a regressor's square needs a second
_WIDEST_RIDGE = 16  # entries


def may_help(result: OptimizationResult) -> bool:
    """A ridge through many entries is a symmetry, such as a rotation of the state."""
    if result.probed is None or result.covariance is None:
        return False
    is_wide = result.covariance.flat.sum() > _WIDEST_RIDGE
    return not (is_wide and has_many(result.state._objective, result.model))


def from_nearby(result: OptimizationResult, again: Again) -> Optimization:
    """The way up from an edge or a flat spot may be a curved valley, which no ray follows."""
    objective = result.state._objective
    for move in filter(np.any, result.probed.nearby):
        for shorter in objective.in_coordinates(move * [[1], [0.5], [0.25]]):
            nearby = yield moved, (result.model, objective.held, shorter.astype(move.dtype))
            other = yield from again(result, objective, nearby)
            is_defined = len(other.trace) > len(result.trace) + 1
            if is_defined or other.verdict.status is Status.OUT_OF_ITERATIONS:
                break
        rise, ending = other.value - result.value, other.verdict.status
        is_higher = rise > RESOLUTION + 8 * epsilon() * abs(result.value)
        if objective.method.is_random:  # of two that are level, trust the one that left the edge
            is_higher = rise > (-1 if other.verdict.converged else 1) * _SAME_IN_NOISE
        if ending is Status.INTERRUPTED or (is_higher and ending is not Status.STALLED):
            return other
        if ending is Status.OUT_OF_ITERATIONS and result.verdict.converged:
            return dataclasses.replace(result, verdict=other.verdict, covariance=None)
    return result


def in_better_basis(result: OptimizationResult, again: Again) -> Optimization:
    """A ridge may be one only to rounding, as between a constant and a regressor near 1.7e9.

    The derivatives along "the coefficient, with the constant following" are accurate, since the
    cancellation then comes before the squaring. It was no ridge if a probe bears them out.
    """
    if result.verdict.status is not Status.NOT_IDENTIFIED:
        return result
    point = yield locate, (result.model, result.state._objective.held)
    other, basis = result, np.eye(len(point.free))
    for _ in range(_MOST_BASES):
        change = _decorrelating(other.information, np.asarray(point.bounded))
        if change is None:
            break
        basis = basis @ change
        objective = other.state._objective.replace(basis=basis.astype(point.free.dtype))
        other = yield from again(other, objective, other.model)
        if other.verdict.status is not Status.NOT_IDENTIFIED:
            break
    is_maximum = other.verdict.converged and other.probed.is_confirmed
    is_real = is_maximum and _is_resolved(result.information, other.information)
    return other if is_real or other.verdict.status is Status.INTERRUPTED else result


def _decorrelating(information: np.ndarray, bounded: np.ndarray) -> np.ndarray | None:
    """Gram-Schmidt, for each unconstrained coordinate that earlier ones all but reproduce.

    Returns:
        `(P, P)` moves as columns, or `None` if there is no such coordinate.
    """
    own, size = information.diagonal(), len(bounded)
    unit = np.where(own > 0, own, np.inf) ** -0.5
    scaled, basis = information * unit * unit[:, None], np.eye(size)
    firm: list[int] = []
    for j in sorted(np.flatnonzero(own > 0).tolist(), key=lambda j: bounded[j]):
        weights = np.linalg.solve(scaled[np.ix_(firm, firm)], scaled[firm, j])
        if abs(1 - scaled[j, firm] @ weights) > 100 * rounding_error(size):
            firm.append(j)
        elif not bounded[j]:
            basis[firm, j] = -weights * unit[firm] / unit[j]
    return None if np.array_equal(basis, np.eye(size)) else basis


def _is_resolved(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether the information `after` a change of basis is more than the rounding of the change."""
    kept = (after.diagonal() > 0) & (before.diagonal() > 0)
    own = after.diagonal()[kept]
    inflation = np.linalg.inv(after[np.ix_(kept, kept)] / np.sqrt(own * own[:, None])).diagonal()
    return bool(np.all(inflation * before.diagonal()[kept] / own < epsilon() ** -1.5))
