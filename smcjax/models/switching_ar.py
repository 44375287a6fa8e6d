"""Hamilton's (1989) autoregression, whose mean switches with a Markov chain s:

y[t] = means[s[t]] + z[t],    z[t] = Σ ar[i] z[t - 1 - i] + e[t],    e[t] ~ N(0, noise_var)
"""

from collections.abc import Container
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax import dist
from smcjax.core.checks import check_count
from smcjax.core.constraints import positive, simplex
from smcjax.core.control import namespace
from smcjax.core.distribution import MOST_OUTCOMES
from smcjax.core.record import param, static
from smcjax.core.types import Parameter, PyTree
from smcjax.discrete.forward_backward import ForwardBackward
from smcjax.discrete.hmm import stationary_probs
from smcjax.learn.starts import SelfStarting
from smcjax.models.moments import Correlogram
from smcjax.models.polynomials import Stationary

_STAY = 0.9


class MarkovSwitchingAR(SelfStarting):
    """A stationary autoregression around a mean that switches between regimes.

    The state is a dict of `regime` and `regimes_before`, whose digits in base `num_regimes` are
    the last `order` regimes, the latest lowest. The chain starts in its stationary distribution.

    As in Hamilton's paper, the likelihood is conditional on the first `order` observations. After
    a gap, each observation is regressed only on those since the gap, which is an approximation.

    The regimes are identified only up to their order, and only if their means differ. A fit
    starts with rising means, but need not end so.

    Attributes:
        num_regimes, order: by default the lengths of `means` and `ar`, or else 2 and 1.
        transition_probs: `(num_regimes, num_regimes)`, from row to column.
    """

    num_regimes: Any = static(None)
    order: Any = static(None)
    transition_probs: Parameter = param(None, simplex)
    means: Parameter = None
    ar: Parameter = param(None, Stationary())
    noise_var: Parameter = param(1.0, positive)

    def initial_past(self) -> dict[str, Any]:
        return {"lags": jnp.full(self.order, jnp.nan), "num_seen": 0}

    def update_past(self, past: dict[str, Array], y: Array, u: PyTree) -> dict[str, Array]:
        lags = jnp.append(y, past["lags"][:-1])
        return {"lags": lags, "num_seen": past["num_seen"] + ~jnp.isnan(y)}

    def initial(self, u: PyTree) -> dist.Joint:
        """No regime before the first is ever read, so they are all 0."""
        return dist.Joint(
            regime=dist.Categorical(probs=stationary_probs(self.transition_probs)),
            regimes_before=dist.Categorical(probs=np.eye(1, self.num_regimes**self.order)[0]),
        )

    def transition(self, x: dict[str, Array], u: PyTree) -> dist.Joint:
        digits = x["regime"] + self.num_regimes * x["regimes_before"]
        return dist.Joint(
            regime=dist.Categorical(probs=self.transition_probs[x["regime"]]),
            regimes_before=dist.Delta(digits % self.num_regimes**self.order),
        )

    def observation(self, x: dict[str, Array], u: PyTree, past: Any) -> dist.Normal:  # type: ignore[override]
        places = self.num_regimes ** np.arange(self.order)
        regimes = x["regimes_before"] // places % self.num_regimes
        z = jnp.nan_to_num(past["lags"]) - self.means[regimes]
        num_lags = jnp.argmax(jnp.append(jnp.isnan(past["lags"]), True))
        ar, variance = (rows[num_lags] for rows in _predictors(self.ar, self.noise_var))
        mean = self.means[x["regime"]] + jnp.sum(ar * z)
        return _NormalOrGiven(mean, jnp.sqrt(variance), is_given=past["num_seen"] < self.order)

    def default_method(self) -> ForwardBackward:
        return ForwardBackward()

    def _num_given(self) -> int:
        return self.order

    def _starting_values(
        self, y: np.ndarray, inputs: PyTree, held: Container[str]
    ) -> list[dict[str, Any]]:
        """Regimes that last, and explain the correlation or none of it; a rare one at each end."""
        y, size = y.reshape(y.shape[:2]), self.num_regimes
        mean, variance = np.nanmean(y), np.nanvar(y)
        if not variance > 0:
            return [{"means": np.full(size, mean)}]
        first = Correlogram.of(y - mean).first_order()
        even = (np.arange(size) + 0.5) / size

        def start(levels: np.ndarray, ar: float) -> dict[str, Any]:
            return {
                "transition_probs": _lasting(size),
                "means": np.nanquantile(y, levels) + 0.01 * variance**0.5 * (even - 0.5),
                "ar": ar * np.eye(self.order)[0],
                "noise_var": variance * (1 - ar**2) / 2,
            }

        starts = [
            start(even, 0),
            start(even, first),
            start(even**3, 0),
            start(1 - even[::-1] ** 3, 0),
        ]
        return starts + [{}] * (not np.array_equal(self.means, np.arange(size)))

    def _normalize(self) -> None:
        values = vars(self)
        for name in self._dynamic:
            if isinstance(values[name], list | tuple):  # such as a list of rows
                values[name] = namespace(values[name]).asarray(values[name], float)
        for name, field, usual, least in ("num_regimes", "means", 2, 2), ("order", "ar", 1, 1):
            if values[name] is None:
                values[name] = usual if values[field] is None else np.size(values[field])
            values[name] = check_count(name, values[name], least)
        size, order = self.num_regimes, self.order
        if size ** (order + 1) > MOST_OUTCOMES:
            raise ValueError(
                f"{size} regimes and an order of {order} make {size}^{order + 1} states, and at "
                f"most {MOST_OUTCOMES} can be listed. Lower num_regimes or order."
            )
        defaults = {
            "transition_probs": _lasting(size),
            "means": np.arange(size),
            "ar": np.zeros(order),
            "noise_var": np.ones(()),
        }
        for name, default in defaults.items():
            values[name] = default if values[name] is None else values[name]
            if (shape := np.shape(values[name])) != default.shape:
                raise ValueError(
                    f"{name} has shape {shape}, but {size} regimes and an order of {order} need "
                    f"{default.shape}. Give it that shape, or leave it out."
                )
        super()._normalize()


class _NormalOrGiven(dist.Normal, kw_only=True):
    """A value that `is_given` adds nothing to the likelihood, but can still be drawn."""

    is_given: Parameter

    def _log_density(self, x: Array) -> Array:
        return jnp.where(self.is_given, 0, super()._log_density(x))

    def _gaussian(self) -> Any:
        return None


def _predictors(ar: Array, noise_var: Array) -> tuple[Array, Array]:
    """Row k has the regression on k lags and its variance, by Levinson's recursion backwards."""
    rows, variances = [ar], [noise_var]
    for k in reversed(range(len(ar))):
        rest, last = rows[0][:k], rows[0][k]
        rows.insert(0, jnp.pad((rest + last * rest[::-1]) / (1 - last**2), (0, len(ar) - k)))
        variances.insert(0, variances[0] / (1 - last**2))
    return jnp.stack(rows), jnp.stack(variances)


def _lasting(size: int) -> np.ndarray:
    return np.where(np.eye(size), _STAY, (1 - _STAY) / (size - 1))
