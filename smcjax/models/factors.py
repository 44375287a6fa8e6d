"""Many channels driven by a few factors, which follow a stationary vector autoregression.

Any invertible mixture of the factors would give the same data. So their noise is N(0, I), and
`loadings` is lower triangular: channel i loads on the first i + 1 factors alone. That leaves only
the sign of each factor, and a fit starts with a positive diagonal.
"""

import dataclasses
from collections.abc import Container
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax import dist
from smcjax.core.checks import check_count
from smcjax.core.constraints import Constraint, covariance
from smcjax.core.linalg import matmul
from smcjax.core.record import param, static
from smcjax.core.types import Parameter, PyTree
from smcjax.gaussian.kalman import Kalman
from smcjax.gaussian.laplace import LaplaceApproximation
from smcjax.gaussian.stability import stationary
from smcjax.gaussian.system import Affine
from smcjax.learn.starts import SelfStarting
from smcjax.models.factor_moments import autocovariances, match_counts, match_factors
from smcjax.models.polynomials import companion, spectral_radius
from smcjax.models.shapes import fill_in


@dataclasses.dataclass(frozen=True)
class _Stable(Constraint):
    """`(p, K, K)` matrices, or one. Traced values that are unstable give a likelihood of NaN."""

    is_diagonal: bool = False

    @property
    def description(self) -> str:
        return "stationary: an autoregression whose roots are outside the unit circle"

    def holds(self, value: Any, xp: ModuleType) -> Any:
        is_finite = super().holds(value, xp)
        if xp is not np or not (is_finite and value.size):
            return is_finite
        size = value.shape[-1]
        blocks = value[..., None] * np.eye(size) if self.is_diagonal else value
        return spectral_radius(blocks.reshape(-1, size, size)) < 1


class _Factors(SelfStarting):
    num_channels: int = static()
    num_factors: int = static(1)
    loadings: Parameter = None

    def initial(self, u: PyTree) -> dist.MultivariateNormal:
        if u is not None and type(self).observation.__module__ == __name__:
            raise ValueError(
                f"{type(self).__name__} takes no inputs. Leave them out, or write a subclass "
                f"whose observation reads them."
            )
        move = self._move()
        return dist.MultivariateNormal(move.offset, stationary(move)[1])

    def transition(self, x: Array, u: PyTree) -> dist.MultivariateNormal:
        move = self._move()
        return dist.MultivariateNormal(matmul(move.matrix, x), move.cov)

    def _move(self) -> Affine:
        raise NotImplementedError

    def _defaults(self) -> dict[str, np.ndarray]:
        return {"loadings": np.tri(self.num_channels, self.num_factors)}

    def _inert(self) -> dict[str, np.ndarray]:
        return {"loadings": ~np.tri(self.num_channels, self.num_factors, dtype=bool)}

    def _where_unset(
        self, matched: dict[str, np.ndarray], dynamics: str, held: Container[str]
    ) -> dict[str, np.ndarray]:
        """The values of the fields at their defaults. Given loadings set the factors' basis."""
        if "loadings" not in held and np.triu(self.loadings, 1).any():
            raise ValueError(
                "loadings has entries above its diagonal, which a fit holds at 0 to identify the "
                "factors. Pass loadings=None to start from the data, or hold it with "
                "fixed='loadings'."
            )
        defaults = self._defaults()
        given = {a for a in matched if a in held or not np.array_equal(vars(self)[a], defaults[a])}
        given |= {dynamics} if "loadings" in given else set()
        return {name: value for name, value in matched.items() if name not in given}

    def _normalize(self) -> None:
        values = vars(self)
        for name in "num_channels", "num_factors":
            values[name] = check_count(name, values[name])
        if self.num_factors > self.num_channels:
            raise ValueError(
                f"num_factors is {self.num_factors}, which {self.num_channels} channels cannot "
                f"identify. Give at most {self.num_channels}."
            )
        fill_in(self, self._defaults(), ", ".join(f"{a}={values[a]}" for a in self._static))
        super()._normalize()


class DynamicFactor(_Factors):
    """y[t] = mean + loadings f[t] + z[t],    f[t] = Σ ar[i] f[t - 1 - i] + N(0, I)

    Each channel has an error of its own: z[t] = Σ error_ar[j] z[t - 1 - j] + N(0, error_var).
    The state is f[t], its earlier values and then, with an `error_order`, z[t] and its own.

    Attributes:
        loadings: `(M, K)`, and lower triangular in a fit.
        ar, error_ar: `(order, K, K)` and `(error_order, M)`.
    """

    order: int = static(1)
    error_order: int = static(0)
    mean: Parameter = None
    ar: Parameter = param(None, _Stable())
    error_ar: Parameter = param(None, _Stable(is_diagonal=True))
    error_var: Parameter = param(None, covariance)

    def observation(self, x: Array, u: PyTree) -> Any:
        common = self.mean + matmul(self.loadings, x[: self.num_factors])
        if self.error_order:
            return dist.Delta(common + x[self.order * self.num_factors :][: self.num_channels])
        return dist.MultivariateNormal(common, jnp.diag(self.error_var))

    def default_method(self) -> Kalman:
        return Kalman()

    def _move(self) -> Affine:
        parts = [(self.ar, jnp.ones(self.num_factors))]
        if self.error_order:
            parts.append((jax.vmap(jnp.diag)(self.error_ar), self.error_var))
        matrix = jax.scipy.linalg.block_diag(*(companion(ar, jnp) for ar, _ in parts))
        noise = jnp.concatenate([jnp.pad(var, (0, (len(ar) - 1) * len(var))) for ar, var in parts])
        return Affine(matrix, jnp.zeros_like(noise), jnp.diag(noise))

    def _defaults(self) -> dict[str, np.ndarray]:
        order, size = check_count("order", self.order), self.num_channels
        return super()._defaults() | {
            "mean": np.zeros(size),
            "ar": np.zeros((order, self.num_factors, self.num_factors)),
            "error_ar": np.zeros((check_count("error_order", self.error_order, least=0), size)),
            "error_var": np.ones(size),
        }

    def _starting_values(
        self, y: np.ndarray, inputs: PyTree, held: Container[str]
    ) -> list[dict[str, Any]]:
        y = y.reshape(*y.shape[:2], -1)
        _check_channels(np.fmax.reduce(y, (0, 1)) > np.fmin.reduce(y, (0, 1)), "never changes")
        mean = np.asarray(self.mean) if "mean" in held else np.nanmean(y, axis=(0, 1))
        covs = autocovariances(y - mean, self.order)
        loadings, ar, error_var, _ = match_factors(covs, self.num_factors)
        matched = {"mean": mean, "loadings": loadings, "ar": ar, "error_var": error_var}
        return [self._where_unset(matched, "ar", held)]


class PoissonLDS(_Factors):
    """y[t] ~ Poisson(exp(offset + loadings x[t])),    x[t] = transition_matrix x[t - 1] + N(0, I)

    Each trial of a `Panel` starts from the stationary distribution.

    Attributes:
        loadings: `(M, K)`, and lower triangular in a fit.
        offset: `(M,)` each channel's mean log-rate, in counts a step.
    """

    offset: Parameter = None
    transition_matrix: Parameter = param(None, _Stable())

    def observation(self, x: Array, u: PyTree) -> dist.Poisson:
        # Over all the steps this is one product of matrices, which is faster than a fused sum.
        return dist.Poisson(jnp.exp(self.offset + jnp.dot(self.loadings, x, precision="highest")))

    def default_method(self) -> LaplaceApproximation:
        return LaplaceApproximation()

    def _move(self) -> Affine:
        size = self.num_factors
        return Affine(self.transition_matrix, jnp.zeros(size), jnp.eye(size))

    def _defaults(self) -> dict[str, np.ndarray]:
        return super()._defaults() | {
            "offset": np.zeros(self.num_channels),
            "transition_matrix": np.zeros((self.num_factors, self.num_factors)),
        }

    def _starting_values(
        self, y: np.ndarray, inputs: PyTree, held: Container[str]
    ) -> list[dict[str, Any]]:
        y = y.reshape(*y.shape[:2], -1)
        _check_channels(np.nansum(y, axis=(0, 1)) > 0, "has no counts")
        loadings, ar, offset = match_counts(y, self.num_factors)
        matched = {"loadings": loadings, "offset": offset, "transition_matrix": ar[0]}
        return [self._where_unset(matched, "transition_matrix", held)]


def _check_channels(is_usable: np.ndarray, fault: str) -> None:
    if not is_usable.all():
        raise ValueError(
            f"Channel {np.argmin(is_usable)} of y {fault}, so its likelihood has no maximum. "
            f"Leave it out, and lower num_channels."
        )
