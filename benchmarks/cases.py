"""Models as a user would write them, with generic starts, and series with a known maximum."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import smcjax as smc
from smcjax import dist
from tests import reference


class LatentAR(smc.Model):
    mu: float = 0.0
    phi: float = smc.param(0.5, smc.interval(-1, 1))
    sigma: float = smc.param(1.0, smc.positive)

    def initial(self, u):
        return dist.Normal(self.mu, self.sigma / jnp.sqrt(1 - self.phi**2))

    def transition(self, x, u):
        return dist.Normal(self.mu + self.phi * (x - self.mu), self.sigma)


class Volatility(LatentAR):
    def observation(self, x, u):
        return dist.Normal(0.0, jnp.exp(x / 2))


class Counts(LatentAR):
    def observation(self, x, u):
        return dist.Poisson(jnp.exp(x))


class SeasonalCounts(LatentAR):
    beta: jax.Array = np.zeros(5)

    def observation(self, x, u):
        return dist.Poisson(jnp.exp(x + self.beta @ u))


class Trials(LatentAR):
    def observation(self, x, u):
        return dist.Binomial(50, logits=x)


class Binary(LatentAR):
    def observation(self, x, u):
        return dist.Bernoulli(logits=x)


class RobustWalk(smc.Model):
    sigma: float = smc.param(1.0, smc.positive)
    scale: float = smc.param(1.0, smc.positive)
    df: float = smc.param(5.0, smc.positive)

    def initial(self, u):
        return dist.Normal(0.0, 2.0)

    def transition(self, x, u):
        return dist.Normal(x, self.sigma)

    def observation(self, x, u):
        return dist.StudentT(self.df, x, self.scale)


class Growth(smc.Model):
    sigma_x: float = smc.param(1.0, smc.positive)
    sigma_y: float = smc.param(1.0, smc.positive)

    def initial(self, u):
        return dist.Normal(0.0, 5**0.5)

    def transition(self, x, t):
        return dist.Normal(x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * t), self.sigma_x)

    def observation(self, x, t):
        return dist.Normal(x**2 / 20, self.sigma_y)


class FourStates(smc.Model):
    """Two damped positions with their velocities."""

    damping: jax.Array = smc.param([0.5, 0.5], smc.interval(-1, 1))
    push: jax.Array = smc.param([1.0, 1.0], smc.positive)
    noise: jax.Array = smc.param([1.0, 1.0], smc.positive)

    def initial(self, u):
        return dist.Normal(jnp.zeros(4), 1.0)

    def transition(self, x, u):
        turn = jnp.stack([0.02 * x[1] - 0.1 * x[0], -0.02 * x[0] - 0.1 * x[1]])
        mean = jnp.concatenate([0.9 * x[:2] + x[2:], self.damping * x[2:] + turn])
        return dist.Normal(mean, jnp.concatenate([jnp.full(2, 0.2), self.push]))

    def observation(self, x, u):
        return dist.Normal(x[:2], self.noise)


class Case(NamedTuple):
    """`exact(model)` gives the shortfall, the maximum and the true standard errors."""

    model: type
    y: np.ndarray
    inputs: Any
    exact: Callable


def flat(model):
    """In the order of the reference data, where regression coefficients follow the intercept."""
    leaves = [np.ravel(a).astype(float) for a in jax.tree.leaves(model)]
    return np.concatenate([leaves[i] for i in (0, 3, 1, 2)] if hasattr(model, "beta") else leaves)


def _real(name, model, file, column, regressors=()):
    table, known = reference.series(file), reference.case(name)
    inputs = np.column_stack([table[r] for r in regressors]) if regressors else None
    errors = np.array(list(known["standard_errors"].values()))

    def exact(model):
        return reference.shortfall(name, flat(model)), known["loglik"], errors

    return Case(model, table[column], inputs, exact)


def _simulated(model, truth, num_steps, method, timed=False):
    inputs = np.arange(num_steps, dtype=float) if timed else None
    with jax.enable_x64(True):
        states, y = smc.simulate(model(**truth), num_steps, inputs=inputs, key=jax.random.key(0))
        y, method = np.asarray(y, float), method(np.asarray(states))
        best = smc.fit(model(**truth), y, inputs=inputs, method=method)
    assert best.status == "converged", best.status

    def exact(model):
        with jax.enable_x64(True):
            reached = float(smc.log_likelihood(model, y, inputs=inputs, method=method))
        return best.log_likelihood - reached, best.log_likelihood, flat(best.std_errors)

    return Case(model, y, inputs, exact)


def _grid(margin, spacing):
    def around(states):
        low, high = states.min() - margin, states.max() + margin
        return smc.Grid(low, high, int((high - low) / spacing))

    return around


_POLIO = "trend", "cos12", "sin12", "cos6", "sin6"
_BUILDERS = {
    "sv_pound_dollar": (_real, Volatility, "pound_dollar", "return_pct_demeaned"),
    "sv_gbp_usd_1997": (_real, Volatility, "gbp_usd_1997", "return_pct"),
    "sv_oil": (_real, Volatility, "oil", "return_pct"),
    "earthquakes_poisson_ar1": (_real, Counts, "earthquakes", "count"),
    "polio_poisson_ar1": (_real, SeasonalCounts, "polio", "cases", _POLIO),
    "thalamic_binomial_ar1": (_real, Trials, "thalamic", "count"),
    "four_states": (
        _simulated,
        FourStates,
        {"damping": [0.7, 0.3], "push": [0.5, 0.8], "noise": [1.5, 0.7]},
        300,
        lambda _: smc.Kalman(),
    ),
    "binary": (_simulated, Binary, {"phi": 0.7, "sigma": 1.5}, 1000, _grid(12, 0.4)),
    "student_walk": (
        _simulated,
        RobustWalk,
        {"sigma": 0.3, "scale": 0.5, "df": 3.0},
        500,
        _grid(12, 0.12),
    ),
    "growth": (_simulated, Growth, {"sigma_x": 10**0.5}, 200, _grid(12, 0.15), True),
}
NAMES = tuple(_BUILDERS)


@functools.cache
def case(name):
    build, *arguments = _BUILDERS[name]
    return build(name, *arguments) if build is _real else build(*arguments)
