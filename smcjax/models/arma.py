"""Autoregressions with moving-average noise, with the exact likelihood from a stationary start:

    z[t] = Σ ar[i] z[t - 1 - i] + e[t] + Σ ma[j] e[t - 1 - j],    e[t] ~ N(0, noise_var)

The state has max(p, q + 1) components, of which the first is z[t]. The lengths of `ar` and `ma`
set the orders. A fit finds its own start, so zeros will do.
"""

from collections.abc import Container
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax import dist
from smcjax.core.constraints import covariance
from smcjax.core.linalg import matmul
from smcjax.core.record import param
from smcjax.core.types import Parameter, PyTree
from smcjax.gaussian.kalman import Kalman
from smcjax.gaussian.stability import stationary
from smcjax.gaussian.system import Affine
from smcjax.learn.starts import SelfStarting
from smcjax.models.moments import Correlogram, least_squares
from smcjax.models.polynomials import Invertible, Stationary, spectral_radius, to_partial
from smcjax.models.regressors import regression

_Estimate = tuple[np.ndarray, np.ndarray, float]  # ar, ma and noise_var


class AR(SelfStarting):
    """y[t] = mean + z[t], with no moving average."""

    mean: Parameter = 0.0
    ar: Parameter = param([0.0], Stationary())
    noise_var: Parameter = param(1.0, covariance)

    _ignores_padding = True

    def initial(self, u: PyTree) -> dist.MultivariateNormal:
        move = self._move(u)
        return dist.MultivariateNormal(
            move.offset, stationary(move._replace(offset=0 * move.offset))[1]
        )

    def transition(self, x: Array, u: PyTree) -> dist.MultivariateNormal:
        move = self._move(u)
        return dist.MultivariateNormal(matmul(move.matrix, x) + move.offset, move.cov)

    def observation(self, x: Array, u: PyTree) -> dist.Delta:
        return dist.Delta(self.mean + x[0] + self._shift(u))

    def default_method(self) -> Kalman:
        return Kalman()

    def _starting_values(
        self, y: np.ndarray, inputs: PyTree, held: Container[str]
    ) -> list[dict[str, Any]]:
        """Regression estimates; with a moving average, also white noise and any values given."""
        has_inputs = hasattr(self, "coefficients")
        mean, weights, z = least_squares(
            y.reshape(y.shape[:2]),
            inputs if has_inputs else None,
            np.asarray(self.mean).item() if "mean" in held else None,
        )
        plain = {"mean": mean} | ({"coefficients": weights} if has_inputs else {})
        variance = np.nanmean(z**2)
        if not variance > 0:
            return [plain]
        p, q = len(self.ar), len(self.ma) if hasattr(self, "ma") else 0
        starts = [
            plain | {"ar": ar, "noise_var": noise_var} | ({"ma": ma} if q else {})
            for ar, ma, noise_var in rough_estimates(z, p, q)
        ]
        if q or np.asarray(self.ar).any() or not starts:
            starts.append(plain | {"noise_var": variance})
        return starts

    @property
    def _ma(self) -> Array:
        return self.ma if hasattr(self, "ma") else self.ar[:0]

    def _move(self, u: PyTree) -> Affine:
        size = max(len(self.ar), len(self._ma) + 1)
        first = np.eye(size)[0]
        matrix = jnp.pad(self.ar, (0, size - len(self.ar)))[:, None] * first + np.eye(size, k=1)
        loading = jnp.pad(self._ma, (1, size - 1 - len(self._ma))) + first
        return Affine(
            matrix,
            self._drive(u) * jnp.asarray(first),
            self.noise_var * jnp.outer(loading, loading),
        )

    def _drive(self, u: PyTree) -> Array | float:
        return 0.0

    def _shift(self, u: PyTree) -> Array | float:
        if u is not None and not hasattr(self, "coefficients"):
            raise ValueError(
                f"{type(self).__name__} takes no inputs. Use ARMAX or RegressionWithARMAErrors."
            )
        return 0.0


class ARMA(AR):
    """y[t] = mean + z[t]."""

    ma: Parameter = param([0.0], Invertible())


class ARMAX(ARMA):
    """`coefficients · u[t]` is added to the recursion for z[t], and so echoes through the AR part.

    The inputs before the first step are taken to be 0.
    """

    coefficients: Parameter

    def _drive(self, u: PyTree) -> Any:
        return regression(self, self.coefficients, u)


class RegressionWithARMAErrors(ARMA):
    """y[t] = mean + coefficients · u[t] + z[t], so an input acts only at its own step."""

    coefficients: Parameter

    def _shift(self, u: PyTree) -> Any:
        return regression(self, self.coefficients, u)


def rough_estimates(z: np.ndarray, p: int, q: int) -> list[_Estimate]:
    """Regression needs unbroken runs. Where those are few, the lags that occur also give starts."""
    seen = ~np.isnan(z)
    is_whole = seen & _lagged(seen, max(p, q), before=True).all(axis=-1)
    has_runs = is_whole[:, max(p, q) :].sum() > 2 * (p + q)
    found = [_hannan_rissanen(z, is_whole, p, q)] if has_runs else []
    if p and not (has_runs and 2 * is_whole.sum() > seen.sum()):
        correlogram = Correlogram.of(z)
        for ar in [np.array([correlogram.first_order()]), *(correlogram.cycles() if p > 1 else [])]:
            noise_var = np.nanmean(z**2) * np.prod(1 - to_partial(ar, np) ** 2)
            found.append((np.pad(ar, (0, p - len(ar))), np.zeros(q), noise_var))
    return found


def _hannan_rissanen(z: np.ndarray, is_whole: np.ndarray, p: int, q: int) -> _Estimate:
    """A long autoregression estimates the noise, and z is then regressed on its lags and those."""

    def regress(columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        design = np.where(rows[..., None], columns, 0).reshape(z.size, -1)
        weights = np.linalg.lstsq(design.T @ design, np.where(rows, z, 0).ravel() @ design)[0]
        return weights, z - columns @ weights

    seen, noise = ~np.isnan(z), z
    if q:
        count = int(seen.sum())
        long = min(max(2 * (p + q), int(np.log(count) ** 1.5)), count // 3)
        noise = regress(_lagged(_with_predictions(z), long), seen)[1]
    weights, residual = regress(np.concatenate([_lagged(z, p), _lagged(noise, q)], 2), is_whole)
    variance = np.where(is_whole, residual**2, 0).sum() / is_whole.sum() or np.nanmean(z**2)
    return _shrunk(weights[:p]), -_shrunk(-weights[p:]), variance


def _lagged(values: np.ndarray, count: int, before: Any = 0.0) -> np.ndarray:
    """`(S, T, count)` the values before each step, newest first."""
    padded = np.concatenate([np.full((len(values), count), before), values], axis=1)
    return np.lib.stride_tricks.sliding_window_view(padded, count, axis=1)[:, :-1, ::-1]


def _with_predictions(z: np.ndarray) -> np.ndarray:
    """At each gap, what an AR(1) predicts from the last observation."""
    t, seen = np.arange(z.shape[1]), ~np.isnan(z)
    if np.all(seen[:, :-1] >= seen[:, 1:]):  # only at the end
        return z
    last = np.maximum.accumulate(seen * t, axis=1)
    known = np.nan_to_num(np.take_along_axis(z, last, axis=1))
    return known * Correlogram.of(z).first_order() ** (t - last)


def _shrunk(coefficients: np.ndarray) -> np.ndarray:
    """The same polynomial, with its inverse roots scaled to lie well inside the unit circle."""
    radius = spectral_radius(coefficients[:, None, None]) if len(coefficients) else 0
    return coefficients * (0.97 / np.maximum(radius, 0.97)) ** np.arange(1, len(coefficients) + 1)
