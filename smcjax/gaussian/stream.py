"""One step of a Gaussian filter, for a model that is linear or is made so at each step."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import matmul
from smcjax.core.record import Record, static
from smcjax.core.steps import Step
from smcjax.gaussian import diffuse, square_root
from smcjax.gaussian.diffuse import Belief
from smcjax.gaussian.engine import marginals
from smcjax.gaussian.marginals import GaussianMarginals, Layout, flatten
from smcjax.gaussian.regression import Regression
from smcjax.gaussian.structure import Conditional, as_gaussian, conditional, step_structure
from smcjax.gaussian.system import Affine, history
from smcjax.gaussian.update import Innovation, condition, predict

Linearize = Callable[[Conditional, Array, Array], Affine]
"""An affine stand-in for a conditional, given the mean and covariance of its argument."""


class Filtered(Record):
    """The state given the observations so far, and given the diffuse part δ of the start.

    Attributes:
        spread: the covariance, or a factor of it if `is_factored`.
        slopes: `(D, K)` how the mean moves with δ.
    """

    mean: Array
    spread: Array
    initial_cov: Array
    slopes: Array | None
    start: Regression | None
    layout: Layout = static()
    is_factored: bool = static()

    @property
    def cov(self) -> Array:
        return square_root.gram(self.spread) if self.is_factored else self.spread

    def marginals(self) -> GaussianMarginals:
        if self.start is None or self.slopes is None:
            return marginals(Belief(self.mean, self.cov), self.layout)
        belief = diffuse.spread(self.start.solve(), self.mean, self.cov, self.slopes)
        return marginals(belief, self.layout)

    def moved(self, move: Affine) -> "Filtered":
        if self.is_factored:
            factored = move.with_cov(square_root.root)
            mean, spread, _, _ = square_root.advance(
                self.mean, self.spread, factored, self.spread[:0]
            )
        else:
            mean, spread = predict(self.mean, self.spread, *move)
        slopes = None if self.slopes is None else matmul(move.matrix, self.slopes)
        return self.replace(mean=mean, spread=spread, slopes=slopes)

    def updated(self, seen: Affine, y: Array) -> tuple["Filtered", Array]:
        """The belief after an observation, and that observation's log-density."""
        past = history(seen, self.initial_cov)

        def given(mean: Array) -> tuple[Array, Array, Innovation]:
            if not self.is_factored:
                plain = condition(mean, self.spread, *seen, y, past)
                return plain.mean, plain.cov, plain.innovation
            new = square_root.update(mean, self.spread, seen.with_cov(square_root.root), y, past)
            return new.mean, new.factor, new.innovation

        if self.start is None or self.slopes is None:
            mean, spread, innovation = given(self.mean)
            return self.replace(mean=mean, spread=spread), innovation.log_density()
        (mean, spread, innovation), slopes = diffuse.with_slopes(given, self.mean, self.slopes)
        white_slopes = slopes[2].residual * innovation.inverse_std[:, None]
        start, square = self.start.observe_all(white_slopes, -innovation.white)
        growth = start.solve().log_det - self.start.solve().log_det
        new = self.replace(mean=mean, spread=spread, slopes=slopes[0], start=start)
        return new, innovation.log_scale() - (square + growth) / 2


def advance(
    belief: Filtered | None, step: Step, linearize: Linearize, is_factored: bool = False
) -> tuple[Filtered, Array]:
    layout = step_structure(step).state

    def affine(which: str, mean: Array, cov: Array) -> Affine:
        return linearize(conditional(step, which, layout), mean, cov)

    if belief is None:
        belief = first(step, affine, is_factored)
    else:
        belief = belief.moved(affine("transition", belief.mean, belief.cov))
    return belief.updated(affine("observation", belief.mean, belief.cov), flatten(step.y))


def first(step: Step, affine: Any, is_factored: bool) -> Filtered:
    (mean, cov, _), found = as_gaussian(step.initial()), step_structure(step)
    slopes = start = None
    if flat := found.diffuse:
        parts = (affine(which, mean, cov) for which in ("transition", "observation"))
        cov = diffuse.stand_in(cov, flat, *parts)
        slopes, start = flat.matrix, Regression.empty(len(flat))
    return Filtered(
        mean=mean,
        spread=square_root.root(cov) if is_factored else jnp.asarray(cov),
        initial_cov=cov,
        slopes=slopes,
        start=start,
        layout=found.state,
        is_factored=is_factored,
    )
