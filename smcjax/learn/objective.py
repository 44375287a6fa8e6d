"""What an optimiser maximises, and what every optimiser looks like."""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.leaves import is_valid
from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.past import given_past
from smcjax.core.program import is_on_batch, program
from smcjax.core.record import Record, static
from smcjax.core.series import Series, over_series
from smcjax.core.tracing import by_shape
from smcjax.core.transform import FixedMask, Transform, entries
from smcjax.core.types import AnyArray, PyTree

_sizes = by_shape(lambda model, held: (len(Transform(model, held).free), len(entries(model))))


class Penalty(Record):
    """-((function(model) - target) / scale)² / 2, which draws a fit along a profile."""

    target: Any
    scale: Any
    function: Callable[[Any], Array] = static()


class Objective(Record):
    """The log-likelihood of some data, plus any log-prior, as a function of the model.

    Attributes:
        basis: `(P, P)` if given, the moves, as columns, that stand in for the coordinates.
    """

    series: Series
    basis: Any = None
    penalty: Penalty | None = None
    method: Method = static()
    held: FixedMask = static()
    log_prior: Callable[[Any], Array] | None = static(None)

    def in_coordinates(self, moves: AnyArray) -> AnyArray:
        return moves if self.basis is None else moves @ self.basis.T

    def transform(self, model: Model) -> Transform:
        return Transform(model, self.held)

    def for_tracing(self, model: Model) -> "Objective":
        """For steps that are compiled whole, with every branch that they might take."""
        return self.replace(method=self.method.for_tracing(model, self.series))

    def sizes(self, model: Model) -> tuple[int, int]:
        """The numbers of coordinates and of entries."""
        return _sizes(model, self.held)

    def num_coordinates(self, model: Model) -> int:
        return self.sizes(model)[0]

    def each(self, member: str, model: Model, key: Array | None) -> PyTree:
        """The method's `member(model, series, key)`, stacked if the series are."""
        if self.series.is_stack or is_on_batch(self):
            return self.compiled(member, model, key)
        return self._member(member)(model, self.series, key)

    @program
    def compiled(self, member: str, model: Model, key: Array | None, *rows: PyTree) -> PyTree:
        """As `each`, in one program, and with each series' own `rows` as further arguments."""
        function = functools.partial(self._member(member), model)
        if self.series.is_stack:
            return over_series(function, self.series, key, *rows)
        return function(self.series, key, *rows)

    def each_with(self, member: str, model: Model, *rows: PyTree) -> PyTree:
        """The method's `member(model, series, *rows)`, with `rows` stacked as the series are."""
        if self.series.is_stack or is_on_batch(self):
            return self._compiled_with(member, model, *rows)
        return self._member(member)(model, self.series, *rows)

    @program
    def _compiled_with(self, member: str, model: Model, *rows: PyTree) -> PyTree:
        function = functools.partial(self._member(member), model)
        return (jax.vmap(function) if self.series.is_stack else function)(self.series, *rows)

    def _member(self, name: str) -> Callable[..., PyTree]:
        return given_past(getattr(self.method, name))

    def prior(self, model: Model) -> Any:
        is_flat = self.log_prior is None and self.penalty is None
        return 0.0 if is_flat else _total(self.replace(series=None), model)


@program
def _total(prior: Objective, model: Model) -> Array:
    total = jnp.sum(0.0 if prior.log_prior is None else prior.log_prior(model), dtype=float)
    if penalty := prior.penalty:
        total -= jnp.sum((penalty.function(model) - penalty.target) / penalty.scale) ** 2 / 2
    return total


class Outcome(enum.IntEnum):
    """Why an optimiser has stopped, if it has."""

    RUNNING = 0
    SETTLED = 1  # it no longer moves, which does not prove a maximum
    MAXIMUM = 2
    RIDGE = 3
    NOISY = 4
    STALLED = 5
    FAILED = 6


class Report(NamedTuple):
    """What one step found out about the model that it started from."""

    log_likelihood: AnyArray
    outcome: AnyArray

    @staticmethod
    def of(log_likelihood: Array, new: Model, settled: Array) -> "Report":
        """For an optimiser that can only come to rest, and cannot step back from a failure."""
        outcome = jnp.where(settled, Outcome.SETTLED, Outcome.RUNNING)
        is_sound = jnp.isfinite(log_likelihood) & is_valid(new)
        return Report(log_likelihood, jnp.where(is_sound, outcome, Outcome.FAILED))


@dataclasses.dataclass(frozen=True)
class Optimizer:
    """A way to move parameters. Subclasses are frozen dataclasses, and pytrees without leaves.

    The host calls `init` and `step` directly, and `fit_step` traces them. So each is a `program`,
    or is made of programs and of control that takes NumPy arrays and tracers alike.
    """

    max_iterations: ClassVar[int] = 5000
    takes_batches: ClassVar[bool] = False
    """Whether its control also takes `Batched` arrays, so that a batch need not compile it."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def check(self, objective: Objective, model: Model) -> None:
        """Raise if it cannot serve this objective."""

    def covariance(self, memory: Any) -> Any:
        """Once it has stopped: a `CovarianceEstimate`, if it measures the curvature."""
        return None

    def probed(self, memory: Any) -> Any:
        """With a `covariance`: what the probe of the maximum has shown, as `Probed`."""
        return None

    def init(self, objective: Objective, model: Model) -> PyTree:
        """The optimiser's memory."""
        raise NotImplementedError

    def carried_over(self, old: Any, fresh: PyTree) -> PyTree:
        """The memory with which to go on after a stop, or with more particles."""
        return fresh

    def is_starting(self, memory: Any) -> AnyArray:
        """Whether it is in a first stage, whose steps a batch takes apart from the others."""
        return np.False_

    def in_stage(self, memory: Any, is_starting: bool) -> PyTree:
        """The memory with that flag as a plain value, so that only one branch is traced."""
        return memory

    def call_programs(self, objective: Objective, model: Model, key: Array | None) -> None:
        """Call the programs that `step` usually does. It is given shapes, for compiling ahead."""
        self.step(objective, model, self.init(objective, model), key)

    def step(
        self, objective: Objective, model: Model, memory: Any, key: Array | None
    ) -> tuple[Model, PyTree, Report]:
        raise NotImplementedError
