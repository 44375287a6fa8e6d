"""The posterior density in unconstrained coordinates: its values at many points, and its modes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core import batched, chunks
from smcjax.core.control import on_host
from smcjax.core.leaves import is_valid
from smcjax.core.model import Model
from smcjax.core.program import program
from smcjax.core.transform import FixedMask, Transform, entries, with_entries
from smcjax.core.types import PyTree
from smcjax.learn import loop
from smcjax.learn.kernels import Point, locate
from smcjax.learn.objective import Objective
from smcjax.learn.state import FitState, start
from smcjax.learn.status import Status
from smcjax.learn.task import OptimizationResult


@dataclasses.dataclass(frozen=True)
class InCoordinates:
    """A prior with its Jacobian. Equal ones share their programs."""

    log_prior: Callable[[Any], Array]
    held: FixedMask

    def __call__(self, model: Model) -> Array:
        transform = Transform(model, self.held)
        return jnp.sum(self.log_prior(model)) + transform.log_jacobian(transform.free)


class Mode(NamedTuple):
    """Where a search ended, with the inverse curvature there, or a guess if that is unknown."""

    centre: np.ndarray
    covariance: np.ndarray
    height: float

    @property
    def mass(self) -> float:
        return self.height + np.linalg.slogdet(self.covariance)[1] / 2


class Values(NamedTuple):
    """At each of some points.

    Attributes:
        heights: the log-density. It is NaN where rounding has taken the model out of its range.
        priors: the user's `log_prior`.
        is_off: the method knows that its likelihood is wrong, in a way that no weight would show.
    """

    heights: np.ndarray
    priors: np.ndarray
    entries: np.ndarray
    is_off: np.ndarray


class Weighted(NamedTuple):
    """Draws. One whose density `is_undefined` has no weight."""

    points: np.ndarray
    entries: np.ndarray
    log_weights: np.ndarray
    is_undefined: np.ndarray
    is_off: np.ndarray

    @staticmethod
    def joined(parts: list["Weighted"]) -> "Weighted":
        return Weighted(*map(np.concatenate, zip(*parts, strict=True)))


@dataclasses.dataclass
class Target:
    """In the coordinates of `anchor`, less those that have no effect.

    Attributes:
        objective: with a prior that is `InCoordinates`, and an exact or unbiased likelihood.
        search: how a mode is found, which may be by an approximate likelihood.
    """

    objective: Objective
    anchor: Model
    search: FitState
    random: np.random.Generator

    @functools.cached_property
    def point(self) -> Point:
        return on_host(locate(self.anchor, self.objective.held))

    @property
    def bounded(self) -> np.ndarray:
        return self.point.bounded[self.point.active]

    @property
    def has_two_ends(self) -> np.ndarray:
        return self.point.has_two_ends[self.point.active]

    @property
    def has_labels(self) -> bool:
        """Whether it has discrete states, whose numbers are arbitrary."""
        return "transition_probs" in self.objective.held.free_names

    def model_at(self, entries: np.ndarray) -> Model:
        return jax.device_put(with_entries(self.anchor, entries, keep=True))

    def evaluate(self, points: np.ndarray, same_noise: bool = False) -> Values:
        free = np.tile(self.point.free, (len(points), 1))
        free[:, self.point.active] = points
        seeds = self.random.integers(2**32, size=1 if same_noise else len(free), dtype=np.uint32)
        with chunks.whole_machine(), batched.batch(len(free)):
            rows: Any = map(batched.Batched, (free, np.resize(seeds, len(free))))
            found = _evaluate(self.objective, self.anchor, *rows)
            *numbers, is_off = map(batched.rows_of, found)
        return Values._make([*(a.astype(float) for a in numbers), is_off])

    def weighted(self, points: np.ndarray, log_proposal: np.ndarray) -> Weighted:
        """Raises where the prior is NaN, unless that is so far out that rounding may be why."""
        found = self.evaluate(points)
        middle = np.where(self.has_two_ends, 0, self.point.free[self.point.active])
        is_near = (abs(points - middle) * self.bounded < 10).all(axis=1)
        if (is_bad := is_near & ~(found.priors < np.inf)).any():
            raise ValueError(
                f"log_prior is {found.priors[is_bad][0]} at "
                f"{self.model_at(found.entries[is_bad][0])}. Return -inf where the prior is zero, "
                f"or declare that parameter's range with smc.param."
            )
        is_undefined = ~(found.heights < np.inf)
        log_weights = np.where(is_undefined, -np.inf, found.heights - log_proposal)
        return Weighted(points, found.entries, log_weights, is_undefined, found.is_off)

    def climb(self, point: np.ndarray) -> Mode | None:
        """The mode above a point."""
        free = self.point.free.copy()
        free[self.point.active] = point
        state, model = self.search, _rebuilt(self.anchor, self.objective.held, free)
        result = maximized(start(state._optimizer, state._objective, model, state._key), False)
        return self.mode_of(result) if np.isfinite(result.value) else None

    def mode_of(self, result: OptimizationResult) -> Mode:
        free, jacobian = on_host(_located(self.anchor, self.objective.held, result.model), float)
        active = self.point.active
        centre, size = free[active], active.sum()
        guess = np.diag(np.where(self.bounded, 1, 1 + abs(centre)) ** 2)
        if result.covariance is None or not result.verdict.has_errors:
            return Mode(centre, guess, result.value)
        places = self.point.entry[active]
        back = np.linalg.pinv(jacobian[places][:, active], rtol=0)
        found = (
            back @ np.asarray(result.covariance.covariance, float)[np.ix_(places, places)] @ back.T
        )
        is_known = np.isfinite(found).all(axis=1) & (found.diagonal() > 0)
        is_known &= ~np.asarray(result.covariance.withheld)[places]
        found = np.where(is_known & is_known[:, None], (found + found.T) / 2, guess)
        unit = np.sqrt(found.diagonal())
        is_sound = np.linalg.eigvalsh(found / unit / unit[:, None])[0] > size * 1e-12
        return Mode(centre, found if is_sound else np.diag(unit**2), result.value)


def maximized(state: FitState, progress: bool | None) -> OptimizationResult:
    result = loop.perform(loop.optimize(state, even_if_constant=True), progress)
    if result.verdict.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result


@program
def _evaluate(objective: Objective, anchor: Model, free: Array, seed: Array) -> PyTree:
    transform, given = objective.transform(anchor), objective.log_prior
    assert isinstance(given, InCoordinates)
    model, key = transform.rebuild(free), jax.random.key(seed)
    method = objective.method
    value, flags = objective.each("estimate", model, key if method.is_random else None)
    # A collapse shows in the weights' variance. A mode of the states that is missed does not.
    is_off = flags[1] if isinstance(flags, tuple) else method.is_far_off(model, objective.series)
    prior = jnp.where(is_valid(model), jnp.sum(given.log_prior(model), dtype=float), 0)
    total = jnp.where(prior == -jnp.inf, prior, value.sum() + prior + transform.log_jacobian(free))
    is_off = jnp.any(False if is_off is None else is_off)
    return jnp.where(is_valid(model), total, jnp.nan), prior, entries(model), is_off


@program
def _rebuilt(anchor: Model, held: FixedMask, free: Array) -> Model:
    return Transform(anchor, held).rebuild(free)


@program
def _located(anchor: Model, held: FixedMask, model: Model) -> tuple[Array, Array]:
    """A model's coordinates around the anchor, and the Jacobian of its entries in them."""
    transform = Transform(anchor, held)
    free = transform.of(model)
    return free, jax.jacfwd(lambda a: entries(transform.rebuild(a)))(free)
