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
from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.posterior import first_bad_step, total_log_likelihood
from smcjax.core.program import program
from smcjax.core.series import Series
from smcjax.core.steps import Step, over_steps
from smcjax.core.traits import example_step, traits
from smcjax.core.transform import FixedMask
from smcjax.core.types import PyTree, blank_unless, is_float, prepend, select, take
from smcjax.dist.mixture import Mixture
from smcjax.gaussian import jumps, noise, passes
from smcjax.gaussian.chain import Chain, Path, ascend, prior_moments
from smcjax.gaussian.diffuse import Belief
from smcjax.gaussian.disturbances import Disturbances, Rule, refuse_undetermined, undetermined
from smcjax.gaussian.engine import GaussianMethod, marginals
from smcjax.gaussian.laplace_score import surrogate
from smcjax.gaussian.marginals import GaussianMarginals, Layout, flatten
from smcjax.gaussian.quadrature import dense_rule
from smcjax.gaussian.rank import noise_free
from smcjax.gaussian.structure import conditional, last_step, no_derivatives, tangent
from smcjax.gaussian.twist import TwistedGaussian, expand_observation
from smcjax.gaussian.update import predict

_EXACT_STEPS = 4  # of which the first only finds the exact chain
_POINTS_ON_A_LINE, _POINTS_IN_SPACE = 512, 2048

Moments = Callable[[Step, PyTree], tuple[Array, Array]]
"""The flat mean and covariance of a state, given the one before it or `None`."""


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

    def adapted(self, model: Model, series: Series) -> Method:
        if not any(noise_free(model, series)):
            return self
        is_served = not noise.noise_form(example_step(model, series.one().inputs)).obstacle
        return _InDisturbances() if is_served else self

    def check(self, model: Model, series: Series) -> None:
        step, owner = example_step(model, series.one().inputs), type(model).__name__
        forms = traits(step)
        if not (forms.initial.is_gaussian and forms.transition.is_gaussian):
            if noise_free(model, series).later or not forms.initial.is_proper:
                raise noise.refusal("LaplaceApproximation", step)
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
        return _mode_and_value(self._path(model, series))[1]

    def draw(self, model: Model, series: Series, key: Array | None) -> tuple[Array, PyTree, Any]:
        mode, value = _mode_and_value(self._path(model, series))
        return value, (mode, value), np.False_

    def terms(self, model: Model, series: Series, draws: tuple[PyTree, Array]) -> Array:
        mode, value = draws
        total = _follow(self._path(model, series), mode)[1].sum()
        return jnp.where(jnp.isfinite(value), total, value)[None]

    def first_order(self, model: Model, series: Series, draws: tuple[PyTree, Array]) -> Array:
        return surrogate(Path(model, series), draws[0])

    def infer(self, model: Model, series: Series, smoothed: bool) -> passes.Result:
        if not smoothed:
            _, states, terms = self._filter(model, series)
            return passes.Result(states, None, total_log_likelihood(terms), first_bad_step(terms))
        chain, terms = _at_mode(self._path(model, series))
        cov, cross = Chain(chain.psi, chain.links).covariances()
        states = Belief(chain.psi.centre, cov)
        return passes.Result(states, cross[1:], total_log_likelihood(terms), first_bad_step(terms))

    @program
    def predict(self, model: Model, series: Series, key: Array | None) -> Marginals:
        priors = self._filter(model, series).prior
        return over_steps(_prediction, model, series, priors.mean, priors.cov)

    def sample_paths(self, model: Model, series: Series, key: Array, num_paths: int) -> PyTree:
        path = self._path(model, series)
        chain, terms = _at_mode(path)
        shape = num_paths, path.layout.size
        draw = jax.vmap(lambda t: jax.random.normal(jax.random.fold_in(key, t), shape).T)
        deviations = chain.deviations(draw(jnp.arange(series.num_steps)))
        paths = chain.psi.centre + jnp.moveaxis(deviations, 2, 0)
        return blank_unless(jnp.isfinite(terms).all(), path.layout.unflatten(paths))

    def stream(self, belief: PyTree, step: Step, key: Array | None) -> tuple[PyTree, Array]:
        new = _advance(self._moments, belief and Belief(belief.flat_mean, belief.cov), step)
        return marginals(new.posterior, Layout.of(traits(step).signature.state)), new.increment

    def stream_marginals(self, belief: GaussianMarginals) -> Marginals:
        return belief

    def _path(self, model: Model, series: Series) -> Path | Disturbances:
        return Path(model, series)

    def _moments(self, step: Step, previous: PyTree) -> tuple[Array, Array]:
        return prior_moments(step, previous)

    def _filter(self, model: Model, series: Series) -> _Filtered:
        def advance(belief: Belief, t: Array) -> tuple[Belief, _Filtered]:
            new = _advance(self._moments, belief, Step.of(model, series, t))
            return select(
                series.is_real(t),
                (new.posterior, new),
                (belief, _Filtered(belief, belief, jnp.zeros(()))),
            )

        first = _advance(self._moments, None, Step.of(model, series, 0))
        return prepend(
            first, jax.lax.scan(advance, first.posterior, jnp.arange(1, series.num_steps))[1]
        )


@dataclasses.dataclass(frozen=True, repr=False)
class _InDisturbances(LaplaceApproximation):
    """For a state with noise-free or diffuse parts: the mode and curvature are those of z."""

    def __repr__(self) -> str:
        return repr(LaplaceApproximation())

    def check(self, model: Model, series: Series) -> None:
        """`adapted` has done that."""

    def first_order(self, model: Model, series: Series, draws: tuple[PyTree, Array]) -> Array:
        return self.terms(model, series, draws)[0]

    def doubt(self, model: Model, series: Series) -> str | None:
        return undetermined(model, series)

    def check_fit(self, model: Model, series: Series, held: FixedMask) -> None:
        refuse_undetermined(model, series)

    def em_obstacle(self, model: Model, series: Series, held: FixedMask) -> str | None:
        is_moot = self.has_closed_form(model) or not noise_free(model, series).later
        return None if is_moot else noise.NO_DENSITY

    def stream(self, belief: PyTree, step: Step, key: Array | None) -> tuple[PyTree, Array]:
        if belief is None:
            noise.check_stream(step)
        return super().stream(belief, step, key)

    @program
    def predict(self, model: Model, series: Series, key: Array | None) -> Marginals:
        priors = self._filter(model, series).prior
        found = over_steps(_prediction, model, series, priors.mean, priors.cov)
        is_known = ~jnp.isnan(priors.mean).any(axis=1)
        return jax.tree.map(lambda a: select(is_known, a, jnp.nan) if is_float(a) else a, found)

    def _path(self, model: Model, series: Series) -> Disturbances:
        return Disturbances(model, series)

    def _moments(self, step: Step, previous: PyTree) -> tuple[Array, Array]:
        return noise.moments(step, previous)

    def _filter(self, model: Model, series: Series) -> _Filtered:
        """From a diffuse start, it begins at the first step by which the whole path has a mode."""
        path = Disturbances(model, series)
        if not any(path.form.is_diffuse):
            return super()._filter(model, series)
        size, last = path.layout.size, last_step(series)
        unknown = Belief(jnp.full(size, jnp.nan), jnp.full((size, size), jnp.inf))

        def attempt(carry: PyTree) -> PyTree:
            t = carry[0] + 1
            states, _, total, _ = self.infer(*path.up_to(t), smoothed=True)
            return t, take(states, t), total

        start, first, total = jax.lax.while_loop(
            lambda carry: (carry[0] < last) & ~jnp.isfinite(carry[2]),
            attempt,
            (jnp.asarray(-1), unknown, jnp.asarray(jnp.nan, float)),
        )

        def advance(belief: Belief, t: Array) -> tuple[Belief, _Filtered]:
            new = _advance(self._moments, belief, Step.of(model, series, t))
            early = _Filtered(unknown, *select(t == start, (first, total), (unknown, 0.0)))
            new = select(t <= start, early, new)
            new = select(series.is_real(t), new, _Filtered(belief, belief, jnp.zeros(())))
            return select(t <= start, first, new.posterior), new

        return jax.lax.scan(advance, first, jnp.arange(series.num_steps))[1]


@program
def _mode_and_value(path: Path | Disturbances) -> tuple[PyTree, Array]:
    """The mode and the log-likelihood."""
    chain, terms = _at_mode(path)
    return chain.point, total_log_likelihood(terms)


@jax.custom_jvp
def _at_mode(path: Any) -> tuple[Chain | Rule, Array]:
    """The exact chain, and the `(T,)` terms of the log-likelihood: NaN if no mode was reached."""
    chain, fit = path.maximize(tolerance=0.0, num_exact=_EXACT_STEPS)
    terms, is_settled = _terms(chain, fit), path.is_settled(chain)
    return chain, jnp.where(is_settled | ~jnp.isfinite(terms.sum()), terms, jnp.nan)


@_at_mode.defjvp
@jax.default_matmul_precision("highest")  # a rule is traced later than its program
def _at_mode_change(primals: tuple[Path], tangents: tuple[Path]) -> PyTree:
    chain, terms = _at_mode(*primals)
    _, change = jax.jvp(lambda path: _follow(path, chain.point, 1), primals, tangents)
    return (chain, terms), change


def _follow(path: Any, mode: PyTree, num_steps: int = 2) -> tuple[Chain | Rule, Array]:
    """`_at_mode` for a model near that of `mode`: n Newton steps are right to order 2ⁿ - 1."""

    def newton(point: PyTree, _: None) -> PyTree:
        chain = path.chain(point, exact=True)
        return chain.improved(), (chain, _terms(chain, path.log_terms(chain)[0]))

    return take(jax.lax.scan(newton, mode, length=num_steps + 1)[1], -1)


def _terms(chain: Chain | Rule, fit: Array) -> Array:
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


def _advance(moments: Moments, belief: Belief | None, step: Step) -> _Filtered:
    state = Layout.of(traits(step).signature.state).unflatten
    if belief is None:
        mean, cov = moments(step, None)
    else:
        move = tangent(lambda x: moments(step, state(x)), belief.mean)
        mean, cov = predict(belief.mean, belief.cov, *move)
    return _Filtered(Belief(mean, cov), *update(step, mean, cov))


def update(step: Step, mean: Array, cov: Array) -> tuple[Belief, Array]:
    """A Gaussian state given one observation, and the log-density of that observation."""
    forms = traits(step)
    state, factor = Layout.of(forms.signature.state).unflatten, psd_cholesky(cov, strict=False)

    def newton(z: Array, _: Array) -> tuple[Array, Array, tuple[Array, TwistedGaussian]]:
        x = mean + matmul(factor, z)
        psi = expand_observation(step, state, x, forms.observation.has_fixed_noise)
        twisted = TwistedGaussian.of(mean, factor, psi)
        value = step.log_observation(state(x)) - jnp.sum(z**2) / 2
        return value, solve_upper(twisted.root, twisted.pull) - z, (value, twisted)

    z, (value, found) = ascend(newton, jnp.zeros_like(mean), tolerance=0.0)
    posterior = Belief(mean + matmul(factor, z), matmul(found.factor, found.factor.T))
    return posterior, value - half_log_det(found.root)
