"""The extended and unscented filters, for Gaussian noise around nonlinear means.

Each replaces every step by an affine one, chosen around the filter's current belief. The steps
together are a linear system, whose smoother is the extended or unscented smoother.
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import matmul, psd_cholesky, solve_upper
from smcjax.core.marginals import Marginals
from smcjax.core.model import Model
from smcjax.core.posterior import total_log_likelihood
from smcjax.core.program import program
from smcjax.core.series import Series
from smcjax.core.steps import Step
from smcjax.core.transform import FixedMask
from smcjax.core.types import PyTree, select
from smcjax.gaussian import stream
from smcjax.gaussian.engine import LinearMethod
from smcjax.gaussian.marginals import flatten
from smcjax.gaussian.structure import (
    Conditional,
    as_gaussian,
    conditional,
    flat_series,
    last_step,
    no_derivatives,
    structure,
    tangent,
)
from smcjax.gaussian.system import Affine, System, history
from smcjax.gaussian.update import condition, predict


@dataclasses.dataclass(frozen=True)
class _Linearized(LinearMethod):
    def linearize(self, function: Conditional, mean: Array, cov: Array) -> Affine:
        raise NotImplementedError

    def check(self, model: Model, series: Series) -> None:
        found, name, owner = structure(model, series), type(self).__name__, type(model).__name__
        if found.not_gaussian:
            raise ValueError(
                f"{name} needs Gaussian noise, but {owner} lacks it: {found.not_gaussian}. "
                f"Use method=smc.Particles()."
            )
        if found.is_blind:
            raise ValueError(
                f"{name} would learn nothing of the state, which moves only the variance of "
                f"{owner}'s observation. Use method=smc.Particles() or smc.LaplaceApproximation()."
            )
        if found.diffuse:
            raise ValueError(
                f"{name} cannot linearise around a diffuse state. Give the first state a finite "
                f"variance, or use method=smc.Kalman() if the model is linear."
            )

    @program
    def log_likelihood(self, model: Model, series: Series, key: Array | None) -> Array:
        return total_log_likelihood(self._forward(model, series)[1])

    def system(self, model: Model, series: Series) -> System:
        return self._forward(model, series)[0]

    def stream(self, belief: PyTree, step: Step, key: Array | None) -> tuple[PyTree, Array]:
        return stream.advance(belief, step, self.linearize)

    def stream_marginals(self, belief: PyTree) -> Marginals:
        return belief.marginals()

    def _forward(self, model: Model, series: Series) -> tuple[System, Array]:
        layout, last = structure(model, series).state, last_step(series)
        mean, cov, _ = as_gaussian(Step.of(model, series, 0).initial())

        def affine(which: str, t: Array, mean: Array, cov: Array) -> Affine:
            step = Step.of(model, series, jnp.minimum(t, last))
            return self.linearize(conditional(step, which, layout), mean, cov)

        def advance(prior: tuple[Array, Array], t: Array) -> tuple[PyTree, PyTree]:
            seen, y = affine("observation", t, *prior), flatten(Step.of(model, series, t).y)
            new = condition(*prior, *seen, y, history(seen, cov))
            move = affine("transition", t + 1, new.mean, new.cov)
            following = select(t < last, predict(new.mean, new.cov, *move), prior)
            return following, (move, seen, new.innovation.log_density())

        _, (moves, seen, terms) = jax.lax.scan(advance, (mean, cov), jnp.arange(series.num_steps))
        return System(mean, cov, moves, seen, *flat_series(series)), terms


@dataclasses.dataclass(frozen=True)
class ExtendedKalman(_Linearized):
    """Linearises each mean at the filter's mean, by autodiff. Approximate."""

    approximation: ClassVar[str | None] = "The likelihood is the extended filter's approximate one."

    def check(self, model: Model, series: Series) -> None:
        super().check(model, series)
        if not structure(model, series).has_tangents:
            remedy = "smc.UnscentedKalman() or smc.Particles()"
            raise ValueError(no_derivatives("ExtendedKalman", type(model).__name__, remedy))

    def linearize(self, function: Conditional, mean: Array, cov: Array) -> Affine:
        return tangent(function, mean)


@dataclasses.dataclass(frozen=True)
class UnscentedKalman(_Linearized):
    """Regresses each mean on 2D + 1 sigma points. Approximate.

    Args:
        alpha, beta, kappa: those of the scaled unscented transform. By default `kappa` is 3 - D,
            which matches a Gaussian's fourth moments, or 0 if that would make a weight negative.
    """

    alpha: float = 1.0
    beta: float = 0.0
    kappa: float | None = None

    approximation: ClassVar[str | None] = (
        "The likelihood is the unscented filter's approximate one."
    )

    def __post_init__(self) -> None:
        if not self.alpha > 0:
            raise ValueError(f"alpha is {self.alpha}. Give a positive number, such as 1.")

    def check_fit(self, model: Model, series: Series, held: FixedMask) -> None:
        if not structure(model, series).has_tangents:
            name, owner = "A fit by UnscentedKalman", type(model).__name__
            raise ValueError(no_derivatives(name, owner, "smc.Particles()"))

    def linearize(self, function: Conditional, mean: Array, cov: Array) -> Affine:
        size = len(mean)
        kappa = max(3 - size, 0) if self.kappa is None else self.kappa
        if size + kappa <= 0:
            raise ValueError(f"kappa is {kappa}, but the state has {size} components. Raise it.")
        reach = self.alpha**2 * (size + kappa)
        factor = psd_cholesky(cov, strict=False)
        arms = reach**0.5 * factor.T
        values, noises = jax.vmap(function)(mean + jnp.concatenate([0 * arms[:1], arms, -arms]))
        centre, ahead, behind = values[0], values[1 : size + 1], values[size + 1 :]
        bends = (ahead + behind) / 2 - centre
        bias = bends.sum(axis=0) / reach
        # A direction without variance has no arm, and gets no slope.
        invertible = factor + jnp.diag(jnp.diag(factor) == 0)
        matrix = solve_upper(invertible, (ahead - behind) / (2 * reach**0.5)).T
        noise = noises[0] + jnp.sum(noises[1:] - noises[0], axis=0) / (2 * reach)
        unexplained = matmul(bends.T, bends) / reach
        unexplained += (self.beta - self.alpha**2) * jnp.outer(bias, bias)
        return Affine(matrix, centre + bias - matmul(matrix, mean), noise + unexplained)
