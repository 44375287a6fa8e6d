"""The modes of a path's posterior, found from several starts.

A Laplace proposal never visits a second mode, so its weights cannot show that it has missed one.
"""

import jax
import jax.numpy as jnp
from jax import Array

from smcjax.core.linalg import half_log_det, matmul
from smcjax.core.model import Model
from smcjax.core.program import program
from smcjax.core.series import Series
from smcjax.core.steps import Step
from smcjax.core.types import prepend, take
from smcjax.gaussian.chain import Chain, Path, prior_factor

NUM_STARTS = 8
_NEAR, _FAR = 0.3, 4.0  # standard deviations: where two modes agree, and the proposal's reach
_NEGLIGIBLE = -3.0  # the logarithm of a mode's mass, beside that of the proposal's


def best(path: Path, starts: Array) -> tuple[Chain, Array]:
    """The chain at the best mode that `(K, T, D)` starts lead to, and where that has a rival."""
    chains, masses = _climb(path, starts)
    totals = masses.sum(axis=1)
    chain, mass = take((chains, masses), jnp.argmax(jnp.where(jnp.isnan(totals), -jnp.inf, totals)))
    return chain, _rivals(chain, mass, chains.psi.centre, masses) & path.is_real


@program
def missed(model: Model, series: Series, chain: Chain, key: Array) -> Array:
    """`(T,)` where the chain's mode has a rival, among those that paths of the prior lead to."""
    path, centre = Path(model, series), chain.psi.centre

    def from_prior(key: Array) -> Array:
        def draw(previous: Array | None, t: Array) -> tuple[Array, Array]:
            state = None if previous is None else path.layout.unflatten(previous)
            mean, factor = prior_factor(Step.of(model, series, t), state)
            x = mean + matmul(factor, jax.random.normal(jax.random.fold_in(key, t), mean.shape))
            return 2 * (jnp.where(series.is_real(t), x, centre[t]),)

        first, _ = draw(None, jnp.asarray(0))
        return prepend(first, jax.lax.scan(draw, first, jnp.arange(1, series.num_steps))[1])

    starts = jax.vmap(from_prior)(jax.random.split(key, NUM_STARTS))
    chains, masses = _climb(path, prepend(centre, starts))
    return _rivals(chain, masses[0], chains.psi.centre, masses) & path.is_real


def _climb(path: Path, starts: Array) -> tuple[Chain, Array]:
    """From each start, the chain at a mode and the `(T,)` terms of that mode's log-mass."""

    def from_start(start: Array) -> tuple[Chain, Array]:
        chain, fit = path.maximize(tolerance=1e-3, start=start)
        return chain, fit + jax.vmap(half_log_det)(chain.links.shrinkage)

    return jax.lax.map(from_start, starts)


def _rivals(chain: Chain, mass: Array, others: Array, masses: Array) -> Array:
    """Each stretch of steps on which another mode departs from the chain's is judged by itself."""

    def of_mode(other: Array, its_mass: Array) -> Array:
        deviations = other - chain.psi.centre
        expected = jax.vmap(matmul)(chain.links.gain, jnp.roll(deviations, 1, axis=0))
        departure, surprise = map(chain.squared_lengths, (deviations, deviations - expected))
        return is_rival(departure, surprise, its_mass - mass)

    return jax.vmap(of_mode)(others, masses).any(axis=0)


def is_rival(departure: Array, surprise: Array, rise: Array) -> Array:
    """From another mode's `(T,)` squared distances, in all and in each step, and its extra mass."""
    agrees = departure < _NEAR**2
    stretch = jnp.cumsum(agrees) - agrees
    rise = jax.ops.segment_sum(rise, stretch, len(stretch))[stretch]
    return (surprise > _FAR**2) & ~agrees & (rise > _NEGLIGIBLE)
