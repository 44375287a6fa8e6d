"""Observations driven by a stationary latent AR(1):

x[0] ~ N(mu, sigma² / (1 - phi²)),    x[t] = mu + phi (x[t - 1] - mu) + sigma ε[t]

A fit starts from the moments of the data, unless a free parameter was given a value.
"""

from collections.abc import Container
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax import dist
from smcjax.core.constraints import interval, positive
from smcjax.core.leaves import named_leaves
from smcjax.core.record import param
from smcjax.core.types import Parameter, PyTree
from smcjax.learn.starts import SelfStarting
from smcjax.models.moments import Correlogram, least_squares
from smcjax.models.regressors import regression

_SHARES = 0.03, 0.07, 0.15, 0.3, 0.6, 0.9  # of the variance, that the state may explain
_SLOWEST, _REACH = 0.05, 12  # a weak, slow state shows only over many lags
_DF, _UNCUT = 10.0, 0.98
_LEAST_VARIANCE = 0.25  # towards 0 the likelihood is flat, so a start keeps away


class _LatentAR(SelfStarting):
    mu: Parameter = 0.0
    phi: Parameter = param(0.5, interval(-1, 1))
    sigma: Parameter = param(1.0, positive)

    def initial(self, u: PyTree) -> dist.Normal:
        return dist.Normal(self.mu, self.sigma / jnp.sqrt(1 - self.phi**2))

    def transition(self, x: Array, u: PyTree) -> dist.Normal:
        return dist.Normal(self.mu + self.phi * (x - self.mu), self.sigma)

    def _is_unset(self, held: Container[str]) -> bool:
        """Whether the free parameters are at their defaults, in a model with these equations."""
        methods, others = (self.initial, self.transition, self.observation), {"df": _DF}
        return all(method.__module__ == __name__ for method in methods) and all(
            a.name in held
            or np.all(np.asarray(a.value) == getattr(_LatentAR, a.name, others.get(a.name, 0)))
            for a in named_leaves(self)
        )

    def _matched(
        self, log_mean: np.ndarray, variance: np.ndarray, z: np.ndarray, held: Container[str]
    ) -> dict[str, Any]:
        """From each channel's log E exp(x) and Var x, and from `z`, which is correlated as x is."""
        rows = np.moveaxis(z - np.nanmean(z, axis=(0, 1)), 2, 0).reshape(-1, z.shape[1])
        mu, phi = log_mean - variance / 2, np.mean(np.asarray(self.phi))
        if "phi" not in held:
            phi = Correlogram.of(rows, reach=_REACH).first_order(_SHARES, _SLOWEST)
        if "mu" in held:
            variance = variance + (mu - np.mean(np.asarray(self.mu))) ** 2
        values = {"mu": mu, "phi": phi, "sigma": np.sqrt(variance * (1 - phi**2))}
        sizes = {name: getattr(self, name).size for name in values}
        return {
            name: value if np.size(value) == sizes[name] else np.full(sizes[name], np.mean(value))
            for name, value in values.items()
        }


class StochasticVolatility(_LatentAR):
    """Returns whose log-variance is a latent AR(1): y[t] ~ N(0, exp x[t])."""

    def observation(self, x: Array, u: PyTree) -> dist.Normal:
        return dist.Normal(0.0, jnp.exp(x / 2))

    def _starting_values(
        self, y: np.ndarray, inputs: PyTree, held: Container[str]
    ) -> list[dict[str, Any]]:
        """E y² = E exp(x), and the kurtosis is 3 exp(Var x)."""
        squares = y.reshape(*y.shape[:2], -1) ** 2
        squares = squares[..., np.any(squares > 0, axis=(0, 1))]
        if not (squares.size and self._is_unset(held)):
            return [{}]
        mean = np.nanmean(squares, axis=(0, 1))
        kurtosis = np.nanmean((squares / mean) ** 2, axis=(0, 1))
        variance = np.maximum(np.log(kurtosis / 3), _LEAST_VARIANCE)
        return [self._matched(np.log(mean), variance, (squares / mean) ** 0.25, held)]


class StochasticVolatilityWithLeverage(StochasticVolatility):
    """Each return's shock, y[t] exp(-x[t] / 2), has the correlation `rho` with the next ε[t + 1].

    A missing return's shock is integrated out. The shocks have variance 1, which identifies `mu`,
    and `rho` is identified only while `sigma` is above 0.
    """

    rho: Parameter = param(0.0, interval(-1, 1))

    def initial_past(self) -> Array:
        return jnp.zeros(jnp.broadcast_shapes(self.mu.shape, self.phi.shape, self.sigma.shape))

    def update_past(self, past: Array, y: Array, u: PyTree) -> Array:
        return y

    def transition(self, x: Array, u: PyTree, past: Array) -> dist.Normal:  # type: ignore[override]
        rho, shock = jnp.where(jnp.isnan(past), 0, self.rho), jnp.nan_to_num(past) * jnp.exp(-x / 2)
        mean = self.mu + self.phi * (x - self.mu) + self.sigma * rho * shock
        return dist.Normal(mean, self.sigma * jnp.sqrt(1 - rho**2))


class StochasticVolatilityWithTErrors(StochasticVolatility):
    """y[t] = exp(x[t] / 2) e[t], where e[t] has Student's t distribution with `df` degrees.

    The errors have scale 1, which identifies `mu`, and so the variance df / (df - 2). Heavy tails
    are told from changes of volatility by the persistence of those, so `phi` must not be near 0.
    """

    df: Parameter = param(_DF, positive)

    def observation(self, x: Array, u: PyTree) -> dist.StudentT:  # type: ignore[override]
        return dist.StudentT(self.df, 0.0, jnp.exp(x / 2))

    def _starting_values(
        self, y: np.ndarray, inputs: PyTree, held: Container[str]
    ) -> list[dict[str, Any]]:
        """Heavy tails may have no moments, so the largest returns are first cut down."""
        sizes = np.where(y != 0, abs(y), np.nan)
        if np.isnan(sizes).all(axis=(0, 1)).any():
            return super()._starting_values(y, inputs, held)
        reach = np.nanquantile(sizes, _UNCUT, axis=(0, 1))
        return super()._starting_values(np.clip(y, -reach, reach), inputs, held)


class PoissonAR(_LatentAR):
    """Counts whose log-rate is a latent AR(1): y[t] ~ Poisson(exp(x[t] + coefficients · u[t])).

    For regressors, pass them as `inputs` and give a starting coefficient for each. `mu` is the
    intercept, so they need no constant column.
    """

    coefficients: Parameter = None

    def observation(self, x: Array, u: Array | None) -> dist.Poisson:
        return dist.Poisson(jnp.exp(x + regression(self, self.coefficients, u)))

    def _starting_values(
        self, y: np.ndarray, inputs: PyTree, held: Container[str]
    ) -> list[dict[str, Any]]:
        """A count of mean m has the variance m + m² (exp(Var x) - 1)."""
        is_constant = np.nanmax(y) == np.nanmin(y)
        if not (self._is_unset(held) or (is_constant and type(self) is PoissonAR)):
            return [{}]
        y = y.reshape(*y.shape[:2], -1)
        y = y[..., ~np.isnan(y).all(axis=(0, 1))]
        logs, values, effect = np.log(y + 0.5), {}, np.where(np.isnan(y), np.nan, 0)
        if self.coefficients is not None:
            weights = np.ravel(np.asarray(self.coefficients))
            if "coefficients" not in held and y.shape[2] == 1:
                given = np.mean(np.asarray(self.mu)) if "mu" in held else None
                weights = values["coefficients"] = least_squares(logs[..., 0], inputs, given)[1]
            effect += (np.reshape(inputs, (*y.shape[:2], -1)) @ weights)[..., None]
        shift, total = np.nanmax(effect), np.maximum(np.nansum(y, axis=(0, 1)), 0.5)
        exposure = np.exp(effect - shift)
        rate = total / np.nansum(exposure, axis=(0, 1))
        mean = rate * exposure
        excess = np.nansum((y - mean) ** 2 - mean, axis=(0, 1)) / np.nansum(mean**2, axis=(0, 1))
        least = _LEAST_VARIANCE / (1 + np.nanmean(mean, axis=(0, 1)))
        if is_constant:
            least /= 1000  # a constant is not fitted, and its maximum is at 0
        variance = np.log1p(np.maximum(excess, least))
        return [values | self._matched(np.log(rate) - shift, variance, logs - effect, held)]
