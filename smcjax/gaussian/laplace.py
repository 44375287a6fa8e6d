"""The Laplace approximation: a Gaussian at the mode of the whole path, with its curvature.

    log p(y) ≈ log p(mode, y) - log det(curvature / 2π) / 2

Filtering may not look ahead, so it makes the same approximation one step at a time.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.linalg import half_log_det, matmul, psd_cholesky, solve_upper
from smcjax.core.marginals import Marginals
from smcjax.core.model import Model
from smcjax.core.posterior import first_bad_step, total_log_likelihood
from smcjax.core.program import program
from smcjax.core.series import Series
from smcjax.core.steps import Step, over_steps
from smcjax.core.traits import example_step, traits
from smcjax.core.types import PyTree, blank_unless, epsilon, prepend, select, take
from smcjax.dist.mixture import Mixture
from smcjax.gaussian import jumps, passes
from smcjax.gaussian.chain import Chain, Path, ascend, prior_moments
from smcjax.gaussian.diffuse import Belief
from smcjax.gaussian.engine import GaussianMethod, marginals
from smcjax.gaussian.marginals import GaussianMarginals, Layout, flatten
from smcjax.gaussian.quadrature import dense_rule
from smcjax.gaussian.structure import conditional, no_derivatives, tangent
from smcjax.gaussian.twist import Link, TwistedGaussian, expand_observation
from smcjax.gaussian.update import predict

_EXACT_STEPS = 4  # of which the first only finds the exact chain
_UNSETTLED = 0.02  # standard deviations that one more Newton step would move a state
_POINTS_ON_A_LINE, _POINTS_IN_SPACE = 512, 2048


class _Filtered(NamedTuple):
    prior: Belief
    posterior: Belief
    increment: Array


@dataclasses.dataclass(frozen=True)
class LaplaceApproximation(GaussianMethod):
    """For Gaussian transitions and any smooth observation. Fast, deterministic and approximate."""

    approximation: ClassVar[str | None] = (
        "The likelihood is the Laplace approximation's. With few counts or binary data it can be "
        "several nats off, and the standard errors too small. Particles correct that."
    )

    def check(self, model: Model, series: Series) -> None:
        forms, owner = traits(example_step(model, series.one().inputs)), type(model).__name__
        if not (forms.initial.is_gaussian and forms.transition.is_gaussian):
            raise ValueError(
                f"LaplaceApproximation needs initial and transition to be Gaussian, and those of "
                f"{owner} are not. Use method=smc.Particles()."
            )
        if not forms.has_gaussian_chain:
            raise ValueError(no_derivatives("LaplaceApproximation", owner, "smc.Particles()"))
        jumps.check(model, series)
        if not forms.observation.is_smooth:
            raise ValueError(
                f"LaplaceApproximation needs an observation density without jumps or kinks in the "
                f"state, and that of {owner} may have some. Use method=smc.Particles()."
            )

    def log_likelihood(self, model: Model, series: Series, key: Array | None) -> Array:
        return _mode_and_value(model, series)[1]

    def draw(self, model: Model, series: Series, key: Array | None) -> tuple[Array, PyTree, Any]:
        mode, value = _mode_and_value(model, series)
        return value, (mode, value), np.False_

    def terms(self, model: Model, series: Series, draws: tuple[Array, Array]) -> Array:
        mode, value = draws
        total = _follow(Path(model, series), mode)[1].sum()
        return jnp.where(jnp.isfinite(value), total, value)[None]

    def infer(self, model: Model, series: Series, smoothed: bool) -> passes.Result:
        if not smoothed:
            _, states, terms = _filter(model, series)
            return passes.Result(states, None, total_log_likelihood(terms), first_bad_step(terms))
        chain, terms = _at_mode(Path(model, series))

        def spread(previous: Array, link: Link) -> PyTree:
            cross = matmul(previous, link.gain.T)
            cov = matmul(link.gain, cross) + matmul(link.factor, link.factor.T)
            return cov, (cov, cross)

        _, (cov, cross) = jax.lax.scan(spread, 0 * chain.links.gain[0], chain.links)
        states = Belief(chain.psi.centre, cov)
        return passes.Result(states, cross[1:], total_log_likelihood(terms), first_bad_step(terms))

    @program
    def predict(self, model: Model, series: Series, key: Array | None) -> Marginals:
        priors = _filter(model, series).prior
        return over_steps(_prediction, model, series, priors.mean, priors.cov)

    def sample_paths(self, model: Model, series: Series, key: Array, num_paths: int) -> PyTree:
        path = Path(model, series)
        chain, terms = _at_mode(path)
        shape = num_paths, path.layout.size
        draw = jax.vmap(lambda t: jax.random.normal(jax.random.fold_in(key, t), shape).T)
        deviations = chain.deviations(draw(jnp.arange(series.num_steps)))
        paths = chain.psi.centre + jnp.moveaxis(deviations, 2, 0)
        return blank_unless(jnp.isfinite(terms).all(), path.layout.unflatten(paths))

    def stream(self, belief: PyTree, step: Step, key: Array | None) -> tuple[PyTree, Array]:
        new = _advance(belief and Belief(belief.flat_mean, belief.cov), step)
        return marginals(new.posterior, Layout.of(traits(step).signature.state)), new.increment

    def stream_marginals(self, belief: GaussianMarginals) -> Marginals:
        return belief


@program
def _mode_and_value(model: Model, series: Series) -> tuple[Array, Array]:
    """The mode and the log-likelihood."""
    chain, terms = _at_mode(Path(model, series))
    return chain.psi.centre, total_log_likelihood(terms)


@jax.custom_jvp
def _at_mode(path: Path) -> tuple[Chain, Array]:
    """The exact chain, and the `(T,)` terms of the log-likelihood: NaN if no mode was reached."""
    chain, fit = path.maximize(tolerance=0.0, num_exact=_EXACT_STEPS)
    (psi, links), terms = chain, _terms(chain, fit)
    reach = jax.vmap(lambda link: jnp.linalg.norm(link.factor, axis=1))(links)
    slack = _UNSETTLED * reach + 100 * epsilon() * jnp.abs(psi.centre)
    is_settled = jnp.all(jnp.abs(links.shift) <= slack)
    return chain, jnp.where(is_settled | ~jnp.isfinite(terms.sum()), terms, jnp.nan)


@_at_mode.defjvp
def _at_mode_change(primals: tuple[Path], tangents: tuple[Path]) -> PyTree:
    chain, terms = _at_mode(*primals)
    _, change = jax.jvp(lambda path: _follow(path, chain.psi.centre, 1), primals, tangents)
    return (chain, terms), change


def _follow(path: Path, mode: Array, num_steps: int = 2) -> tuple[Chain, Array]:
    """`_at_mode` for a model near that of `mode`: n Newton steps are right to order 2ⁿ - 1."""

    def newton(centre: Array, _: None) -> tuple[Array, tuple[Chain, Array]]:
        chain = path.chain(centre, exact=True)
        return centre + chain.deviations(), (chain, _terms(chain, path.log_terms(chain)[0]))

    return take(jax.lax.scan(newton, mode, length=num_steps + 1)[1], -1)


def _terms(chain: Chain, fit: Array) -> Array:
    return fit + jax.vmap(half_log_det)(chain.links.shrinkage)


def _prediction(step: Step, mean: Array, cov: Array) -> Marginals:
    """The observation of a Gaussian state. A sharp one shows any gap between the rule's points."""
    forms = traits(step)
    state, seen = Layout.of(forms.signature.state), Layout.of(forms.signature.observation)
    if forms.observation.is_affine:
        affine = tangent(conditional(step, "observation", state), mean)
        return marginals(Belief(*predict(mean, cov, *affine)), seen)
    factor, is_scalar = psd_cholesky(cov, strict=False), seen.size == 1
    if is_scalar and state.size > 1:
        factor = _turned(factor, lambda x: step.observation(state.unflatten(x))._moments(), mean)
    count = _POINTS_ON_A_LINE if state.size == 1 else max(_POINTS_IN_SPACE, 4 * state.size)
    nodes, weights = map(jnp.asarray, dense_rule(count, state.size, along_first=is_scalar))
    points = state.unflatten(mean + matmul(nodes, factor.T))
    return Mixture.of_sample(step, points, weights, None)


def _turned(factor: Array, moments: Callable[[Array], PyTree], x: Array) -> Array:
    """Another square root, whose first column best moves the mean, or else the variance."""
    if moments(x) is None:
        return factor
    slopes = matmul(jax.jacfwd(lambda x: flatten(moments(x)))(x), factor)
    slopes = jax.lax.stop_gradient(jnp.where(jnp.isfinite(slopes), slopes, 0))
    slope = jnp.where(slopes[0].any(), slopes[0], slopes[1])
    return matmul(factor, jnp.linalg.qr(slope[:, None], mode="complete")[0])


def _filter(model: Model, series: Series) -> _Filtered:
    def advance(belief: Belief, t: Array) -> tuple[Belief, _Filtered]:
        new = _advance(belief, Step.of(model, series, t))
        return select(
            series.is_real(t),
            (new.posterior, new),
            (belief, _Filtered(belief, belief, jnp.zeros(()))),
        )

    first = _advance(None, Step.of(model, series, 0))
    return prepend(
        first, jax.lax.scan(advance, first.posterior, jnp.arange(1, series.num_steps))[1]
    )


def _advance(belief: Belief | None, step: Step) -> _Filtered:
    forms = traits(step)
    state = Layout.of(forms.signature.state).unflatten
    if belief is None:
        mean, cov = prior_moments(step, None)
    else:
        move = tangent(lambda x: prior_moments(step, state(x)), belief.mean)
        mean, cov = predict(belief.mean, belief.cov, *move)
    factor = psd_cholesky(cov, strict=False)

    def newton(z: Array, _: Array) -> tuple[Array, Array, tuple[Array, TwistedGaussian]]:
        x = mean + matmul(factor, z)
        psi = expand_observation(step, state, x, forms.observation.has_fixed_noise)
        twisted = TwistedGaussian.of(mean, factor, psi)
        value = step.log_observation(state(x)) - jnp.sum(z**2) / 2
        return value, solve_upper(twisted.root, twisted.pull) - z, (value, twisted)

    z, (value, found) = ascend(newton, jnp.zeros_like(mean), tolerance=0.0)
    posterior = Belief(mean + matmul(factor, z), matmul(found.factor, found.factor.T))
    return _Filtered(Belief(mean, cov), posterior, value - half_log_det(found.root))
