"""What a batch was asked to do, and the fit of one of its series as a task."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.chunks import HostKey
from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.posterior import Source
from smcjax.core.series import Series
from smcjax.core.transform import FixedMask, with_entries
from smcjax.core.types import take
from smcjax.learn import loop
from smcjax.learn.batch.data import Data
from smcjax.learn.batch.starts import Starts, refusal
from smcjax.learn.objective import Objective, Optimizer
from smcjax.learn.row import Row
from smcjax.learn.starts import best_of, starting_points
from smcjax.learn.state import planned, start
from smcjax.learn.status import Status, Verdict, is_constant_count
from smcjax.learn.task import Optimization, OptimizationResult, Task

NEEDS_FALLBACK = Verdict(Status.STALLED, "a fit failed without its method's fallback.")


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """The checked arguments of `fit_batch`. `held` includes what is `shared`.

    If it `is_lean`, the method is used without any fallback, and a series with a fit that fails
    `NEEDS_FALLBACK`.
    """

    data: Data
    starts: Sequence[Starts]
    key: Array | None
    method: Method
    optimizer: Any
    held: FixedMask
    shared: tuple[str, ...]
    log_prior: Callable[[Any], Array] | None
    max_iterations: int | None
    is_lean: bool = False

    @functools.cached_property
    def size(self) -> int:
        """The number of coordinates."""
        return self.objective(self.data.padded(0), self.method).num_coordinates(self.example)

    @functools.cached_property
    def example(self) -> Model:
        return next(own[0] for own in self.starts if not isinstance(own, Verdict))

    def key_of(self, position: Any) -> Any:
        return None if self.key is None else take(self._keys, position)

    def start_at(self, position: int, number: int) -> Model:
        own = self.starts[position]
        return self.example if isinstance(own, Verdict) else own[number]

    def start_of(self, row: Row) -> Model:
        return self.start_at(row.position, row.start)

    def model_of(self, row: Row) -> Model:
        return with_entries(self.start_of(row), row.estimates, keep=True)

    def objective(self, series: Series, method: Method) -> Objective:
        return Objective(series=series, method=method, held=self.held, log_prior=self.log_prior)

    def objective_of(self, row: Row, series: Series, held: FixedMask) -> Objective:
        """The objective with which a row's fit ended."""
        start = self.start_of(row)
        method = self.method.adapted(start, series)
        method = method.for_fitting(start, series).for_tracing(start, series)
        method = _with_particles(method, series, row.num_particles)
        return self.objective(series, method).replace(held=held)

    def plan(self, model: Model, series: Series) -> tuple[Optimizer, Objective]:
        """As in `fit`. Raises a `ValueError` where that would."""
        method = self.method.adapted(model, series)
        method.check(model, series)
        source = Source(method, model, series, None)
        optimizer, objective = planned(source, self.optimizer, self.held, self.log_prior)
        if self.shared and method.is_simulated:
            raise ValueError(
                f"shared needs derivatives, but {type(model).__name__} can only be simulated. Use "
                f"smc.fit(model, panel), with an array for each parameter that differs, and the "
                f"series' number as an input to index it."
            )
        if self.is_lean and (lean := objective.method.without_fallback()):
            objective = objective.replace(method=lean)
        return optimizer, objective.for_tracing(model)

    def fit(self, position: int, earlier: Row | None = None, from_starts: bool = True) -> Task[Row]:
        """The best of a series' fits from its starts, and from where an `earlier` one ended."""
        series, own = self.data.padded(position), self.starts[position]
        if isinstance(own, Verdict):
            return Row.blank(position, self.example, own)
        runs: list[tuple[int, Model, Optimizer, Objective]] = []
        try:
            if earlier is not None:
                model = self.model_of(earlier)
                optimizer, objective = self.plan(model, series)
                method = _with_particles(objective.method, series, earlier.num_particles)
                runs.append((earlier.start, model, optimizer, objective.replace(method=method)))
            for number, given in enumerate(own if from_starts else ()):
                plan = self.plan(given, series)
                runs += [(number, one, *plan) for one in starting_points(given, series, self.held)]
        except ValueError as error:
            return Row.blank(position, self.example, refusal(error))
        # A count that is always 0 says little of its own dynamics, but much of a shared rate.
        is_evidence = bool(self.shared) and is_constant_count(own[0], series)

        def from_start(model: Model, optimizer: Optimizer, objective: Objective) -> Optimization:
            state = yield start, (optimizer, objective, model, self.key_of(position))
            return (yield from loop.optimize(state, self.max_iterations, is_evidence))

        return (yield from self.best(position, [(a[0], from_start(*a[1:])) for a in runs]))

    def best(self, position: int, runs: list[tuple[int, Optimization]]) -> Task[Row]:
        """Each run comes with the number of its start."""
        results = []
        for _, run in runs:
            result = yield from run
            if result.verdict.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            if self.is_lean and not _is_sound(result):
                return Row.blank(position, self.example, NEEDS_FALLBACK)
            results.append(result)
        best, num_agreed = best_of(results)
        counts = {"num_starts": len(results), "num_agreed": num_agreed}
        return Row.of(results[best])._replace(position=position, start=runs[best][0], **counts)  # type: ignore[arg-type]

    @functools.cached_property
    def _keys(self) -> HostKey:
        assert self.key is not None
        keys = jax.vmap(jax.random.fold_in, (None, 0))(self.key, jnp.arange(len(self.data)))
        return jax.device_get(HostKey.of(keys))


def _is_sound(result: OptimizationResult) -> bool:
    has_failed = result.verdict.status in (Status.STALLED, Status.COLLAPSED)
    return not has_failed and math.isfinite(result.log_likelihood)


def _with_particles(method: Any, series: Series, count: int) -> Method:
    if not count or count <= method.size:
        return method
    return method.stronger(series, count / method.size) or method
