"""Regression with seasonal ARIMA errors. With L the lag and s the period,

    y[t] = mean + coefficients · u[t] + z[t]
    w[t] = (1 - L)ᵈ (1 - Lˢ)ᴰ z[t]
    φ(L) Φ(Lˢ) (w[t] - drift) = θ(L) Θ(Lˢ) e[t],    e[t] ~ N(0, noise_var)

The state lists what the noise so far implies for the coming steps: z[t], ..., z[t + k - 1], where
k = d + D s, and then w[t + k] - drift, and so on. The first k have a flat prior of density 1, which
leaves the likelihood of w, and the rest are a stationary process of their own. Nothing is
differenced but the model, so a gap loses one value.
"""

import functools
from collections.abc import Container
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax import dist
from smcjax.core.checks import check_count
from smcjax.core.constraints import covariance
from smcjax.core.leaves import named_leaves
from smcjax.core.linalg import matmul
from smcjax.core.record import param, static
from smcjax.core.types import Parameter, PyTree, epsilon
from smcjax.gaussian.kalman import Kalman
from smcjax.gaussian.stability import stationary
from smcjax.gaussian.system import Affine
from smcjax.learn.starts import SelfStarting
from smcjax.models.arma import rough_estimates
from smcjax.models.moments import least_squares
from smcjax.models.polynomials import Invertible, Stationary, product, quotient
from smcjax.models.regressors import regression
from smcjax.models.shapes import fill_in


class SARIMAX(SelfStarting):
    """φ(L) Φ(Lˢ) [(1 - L)ᵈ (1 - Lˢ)ᴰ (y[t] - mean - coefficients · u[t]) - drift] = θ(L) Θ(Lˢ) e[t]

    A fit keeps φ and Φ stationary, and θ and Θ invertible. The likelihood is that of the
    differenced series. The first component of the state is y[t] - mean - coefficients · u[t].

    Attributes:
        order, seasonal_order: (p, d, q) and (P, D, Q, s).
        mean: only without differences, which would remove it.
        drift: the mean of the differenced series. There is none unless it is given a value.
        coefficients: one for each column of `inputs`.
        ar, seasonal_ar: φ(L) = 1 - ar[0] L - ..., and Φ likewise.
        ma, seasonal_ma: θ(L) = 1 + ma[0] L + ..., and Θ likewise.
    """

    order: tuple[int, int, int] = static((1, 0, 0))
    seasonal_order: tuple[int, int, int, int] = static((0, 0, 0, 0))
    mean: Parameter = None
    drift: Parameter = None
    coefficients: Parameter = None
    ar: Parameter = param(None, Stationary())
    ma: Parameter = param(None, Invertible())
    seasonal_ar: Parameter = param(None, Stationary())
    seasonal_ma: Parameter = param(None, Invertible())
    noise_var: Parameter = param(1.0, covariance)

    def initial(self, u: PyTree) -> Any:
        (matrix, offset, cov), k = self._move(), sum(self._spans)
        _, cov = stationary(Affine(matrix[k:, k:], offset[k:], cov[k:, k:]))
        mean, cov = jnp.zeros_like(offset), jnp.pad(cov, (k, 0))
        if k == 0:
            return dist.MultivariateNormal(mean, cov)
        return dist.Diffuse(mean, cov, tuple(i < k for i in range(len(mean))), density=1.0)

    def transition(self, x: Array, u: PyTree) -> dist.MultivariateNormal:
        move = self._move()
        return dist.MultivariateNormal(matmul(move.matrix, x) + move.offset, move.cov)

    def observation(self, x: Array, u: PyTree) -> dist.Delta:
        mean = 0.0 if self.mean is None else self.mean
        return dist.Delta(mean + regression(self, self.coefficients, u) + x[0])

    def default_method(self) -> Kalman:
        return Kalman()

    def _num_given(self) -> int:
        return sum(self._spans)

    @property
    def _spans(self) -> list[int]:
        """The lag of each difference."""
        return self.order[1] * [1] + self.seasonal_order[1] * [self.seasonal_order[3]]

    def _move(self) -> Affine:
        """Each entry moves up a place and takes its share of the new noise. The last of z follows
        from the differences, and the last of w from the autoregression."""
        period, k = self.seasonal_order[3], sum(self._spans)
        ar = product(-self.ar, -self.seasonal_ar, period, jnp)
        ma = product(self.ma, self.seasonal_ma, period, jnp)
        differences = functools.reduce(
            lambda so_far, span: product(so_far[1:], [-1], span, np), self._spans, np.ones(1)
        )
        size = max(k + len(ar) - 1, len(ma), k + 1)
        matrix, summed = np.eye(size, k=1), np.eye(size)
        for i in range(k):
            summed[i] -= differences[i:0:-1] @ summed[:i]
            matrix[k - 1, i] = -differences[k - i]
        loading = matmul(jnp.asarray(summed), quotient(ma, ar, size))
        drift = 0.0 if self.drift is None else self.drift
        return Affine(
            jnp.vstack([matrix[:-1], -jnp.pad(ar[:0:-1], (size + 1 - len(ar), 0))]),
            drift * jnp.asarray(np.eye(size)[k - 1]),
            self.noise_var * jnp.outer(loading, loading),
        )

    def _starting_values(
        self, y: np.ndarray, inputs: PyTree, held: Container[str]
    ) -> list[dict[str, Any]]:
        """Regression estimates from the differences, and then white noise or any values given."""
        (p, _, q), (big_p, _, big_q, period) = self.order, self.seasonal_order
        table = y.reshape(*y.shape[:2], 1)
        if inputs is not None:
            table = np.dstack([table, np.reshape(inputs, (*y.shape[:2], -1))])
        if self._spans:
            self._check_differences(table, held)
        w = _differenced(table, self._spans)
        has_runs = 4 * np.isfinite(w[..., 0]).sum() > np.isfinite(y).sum()
        w = w if has_runs else _differenced(_bridged(table), self._spans)
        name = "drift" if self._spans else "mean"
        given = getattr(self, name)
        known = 0.0 if given is None else float(given) if name in held else None
        level, weights, z = least_squares(w[..., 0], w[..., 1:], known)
        plain: dict[str, Any] = {name: level} if known is None else {}
        plain |= {} if inputs is None else {"coefficients": weights}
        if not (variance := np.nanmean(z**2)) > 0:
            return [plain]
        white = plain | {"noise_var": variance}
        if not (has_runs and p + q + big_p + big_q):
            return [white]
        seasonal, share = {}, 1.0
        if big_p + big_q:
            for ar, ma, rest in rough_estimates(_by_season(z, period), big_p, big_q)[:1]:
                seasonal, share = {"seasonal_ar": ar, "seasonal_ma": ma}, rest / variance
        starts = [
            plain | seasonal | {"ar": ar, "ma": ma, "noise_var": share * rest}
            for ar, ma, rest in rough_estimates(z, p, q)
        ]
        is_given = np.any(np.asarray(self.ar)) or np.any(np.asarray(self.seasonal_ar))
        return starts + [white] * bool(q or big_q or is_given or not starts)

    def _check_differences(self, table: np.ndarray, held: Container[str]) -> None:
        """Raise if they leave too little of y, the first column, or nothing of an input."""
        k, counts = sum(self._spans), np.isfinite(table[..., 0]).sum(axis=1)
        size = sum(leaf.value.size for leaf in named_leaves(self) if leaf.name not in held)
        if np.maximum(counts - k, 0).sum() < max(size, 1):
            raise ValueError(
                f"y has {counts.max()} values, and the differences use up {k}, which leaves too "
                f"few for {size} parameters. Give a longer series, or lower the orders."
            )
        whole, left = (abs(a).max(axis=(0, 1)) for a in (table, _differenced(table, self._spans)))
        is_removed = (left < epsilon() ** 0.75 * whole)[1:]
        if is_removed.any() and "coefficients" not in held:
            raise ValueError(
                f"The differences remove column {np.argmax(is_removed)} of inputs, as they do a "
                f"constant, so its coefficient has no effect. Leave that column out."
            )

    def _normalize(self) -> None:
        values = vars(self)
        values["order"] = p, _, q = _orders("order", self.order, "p, d, q")
        seasonal = _orders("seasonal_order", self.seasonal_order, "P, D, Q, s")
        values["seasonal_order"] = big_p, big_d, big_q, period = seasonal
        if big_p + big_d + big_q and period < 2:
            raise ValueError(
                f"seasonal_order is {seasonal}, but a season needs a period of at least 2. Give "
                f"the steps in a cycle last, as in {(*seasonal[:3], 12)}."
            )
        if (big_p and p >= period) or (big_q and q >= period):
            raise ValueError(
                f"order {self.order} and seasonal_order {seasonal} both have a term at lag "
                f"{period}. Keep the order below the period, or leave out the seasonal term."
            )
        if self._spans and self.mean is not None:
            raise ValueError(
                "SARIMAX has a mean, but differences remove it. Pass mean=None and, for a mean of "
                "the differenced series, drift=0.0."
            )
        if not self._spans and self.drift is not None:
            raise ValueError(
                "SARIMAX has a drift, but takes no differences. Pass drift=None and, for a trend, "
                "the time as inputs with coefficients=[0.0]."
            )
        shapes = {"ar": p, "ma": q, "seasonal_ar": big_p, "seasonal_ma": big_q, "noise_var": ()}
        if not self._spans or self.drift is not None:
            shapes["drift" if self._spans else "mean"] = ()
        defaults = {name: np.full(a, float(name == "noise_var")) for name, a in shapes.items()}
        fill_in(self, defaults, f"order={self.order} and seasonal_order={seasonal}")
        super()._normalize()


def _orders(name: str, given: Any, letters: str) -> tuple[int, ...]:
    count = letters.count(",") + 1
    if np.shape(given) != (count,):
        raise ValueError(f"{name} is {given!r}. Give {count} whole numbers: ({letters}).")
    return tuple(check_count(f"{name}[{i}]", a, least=0) for i, a in enumerate(given))


def _differenced(values: np.ndarray, spans: list[int]) -> np.ndarray:
    for span in spans:
        values = values[:, span:] - values[:, :-span]
    return values


def _bridged(table: np.ndarray) -> np.ndarray:
    """With straight lines across the gaps of y, which still show the scale of the differences."""
    t, bridged = np.arange(table.shape[1]), table.copy()
    for columns in bridged.swapaxes(1, 2):
        if (seen := ~np.isnan(columns[0])).any():
            columns[:] = [np.interp(t, t[seen], a[seen], np.nan, np.nan) for a in columns]
    return bridged


def _by_season(z: np.ndarray, period: int) -> np.ndarray:
    """A series for each place in the cycle, such as all the Januaries."""
    z = np.pad(z, ((0, 0), (0, -z.shape[1] % period)), constant_values=np.nan)
    return z.reshape(len(z), -1, period).swapaxes(1, 2).reshape(len(z) * period, -1)
