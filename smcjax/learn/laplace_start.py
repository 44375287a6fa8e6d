"""For many parameters and particles: the Laplace approximation does most of the work.

BFGS steps climb it. Newton's steps then go on with the particles' likelihood and score, so the
estimates do not have its bias. The particles' information would cost P passes over the draws in
every run. So the approximation's stands in for it, corrected by a few such passes, in each run
where those show that the rest is right.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jax import Array

from smcjax.core.control import cond
from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.types import is_concrete
from smcjax.gaussian.laplace import LaplaceApproximation
from smcjax.learn import differences, kernels, newton
from smcjax.learn.objective import Objective, Report
from smcjax.learn.quasi_newton import BFGSThenNewton, Memory, climbed, measure_cheaply

_MOST_COORDINATES = 400  # each of Newton's runs keeps two (P, P) matrices
_TOLERANCE = 1e-3  # nats a coordinate: Monte Carlo errors are then about 3% of standard errors
_FEWEST_PRODUCTS, _MOST_PRODUCTS = 6, 24
_LARGEST_REST = 0.1  # of the curvature in any direction, and so 5% of a standard error


@dataclasses.dataclass(frozen=True)
class LaplaceThenNewton(BFGSThenNewton):
    """At its end the climb's B is the inverse of the approximation's information, or else 0."""

    approximation: Method

    @staticmethod
    def if_possible(objective: Objective, model: Model) -> "LaplaceThenNewton | None":
        if objective.num_coordinates(model) > _MOST_COORDINATES:
            return None
        method = LaplaceApproximation().adapted(model, objective.series)
        try:
            method.check(model, objective.series)
        except ValueError:
            return None
        return LaplaceThenNewton(method)

    def call_programs(self, objective: Objective, model: Model, key: Array | None) -> None:
        super().call_programs(objective.replace(method=self.approximation), model, None)
        kernels.call_product_programs(objective, model, key)

    def step(
        self, objective: Objective, model: Model, memory: Memory, key: Array | None
    ) -> tuple[Model, Memory, Report]:
        is_on_host = is_concrete((objective, model, memory, key)) and objective.basis is None

        def by_bfgs() -> tuple[Model, Memory, Report]:
            approximate = objective.replace(method=self.approximation)
            now, scores, _ = measure_cheaply(approximate, model, memory.climb)
            new, (climb, later), report = climbed(model, memory, now, scores)
            if is_on_host and not climb.goes_on:
                found = None
                if scores is not None and now.point.active.all():
                    found = differences.information(now, scores, np.asarray(climb.inverse, float))
                inverse = 0 * climb.inverse if found is None else np.linalg.inv(found)
                climb = climb._replace(inverse=inverse)
            return new, Memory(climb, later), report

        def by_newton() -> tuple[Model, Memory, Report]:
            (climb, later), found = memory, None
            if is_on_host and climb.inverse.any():
                now, times = kernels.measure_products(objective, model, key)
                found = corrected(np.asarray(climb.inverse, float), times)
            if found is None:
                now = kernels.measure(objective, model, key)
            else:  # only the scatter between such runs shows their noise, so a move waits for it
                now = now._replace(run=now.run._replace(information=found))
                later = later._replace(patience=np.int64(newton.FEWEST_RUNS))
            optimizer = newton.Newton(_TOLERANCE * len(climb.move))
            new, later, report = optimizer.advance(model, later, now)
            return new, Memory(climb, later), report

        return cond(memory.climb.goes_on, by_bfgs, by_newton)


def corrected(inverse: np.ndarray, times: Callable[[np.ndarray], np.ndarray]) -> np.ndarray | None:
    """The matrix by which `times` multiplies, if a rough `inverse` is off in only a few directions.

    Lanczos's iteration finds those first. Then its coefficients tend to the middle of the errors
    that are left, and to a quarter of their range.
    """
    try:
        root = np.linalg.cholesky(inverse)
    except np.linalg.LinAlgError:
        return None
    axes, errors = np.zeros((2, 0, len(root)))
    axis = np.random.default_rng(0).normal(size=len(root))
    for count in range(1, _MOST_PRODUCTS + 1):
        for _ in range(2):  # once can leave rounding errors that are larger than the result
            axis = axis - axes @ axis @ axes
            axis /= np.linalg.norm(axis)
        error = times(root @ axis) @ root - axis
        axes, errors, axis = np.vstack([axes, axis]), np.vstack([errors, error]), error
        among = errors @ axes.T
        if count >= _FEWEST_PRODUCTS:
            rest = np.mean(abs(among.diagonal()[-3:]) + 2 * abs(among.diagonal(1)[-3:]))
            if rest < _LARGEST_REST:
                change = errors.T @ axes - axes.T @ among @ axes / 2
                back = np.linalg.inv(root)
                return back.T @ (np.eye(len(root)) + change + change.T) @ back
    return None
