"""A first state about which nothing is known."""

import math
import numbers

import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.constraints import covariance
from smcjax.core.record import param, static
from smcjax.core.types import Parameter
from smcjax.dist.elementwise import Numeric
from smcjax.dist.structured import MultivariateNormal


class Diffuse(Numeric, kw_only=False):
    """The limit of a Gaussian as some variances grow without bound.

    Args:
        loc: gives the shape. `simulate` starts the diffuse components there.
        cov: `(D, D)` the covariance of the other components, in their rows and columns.
        where: a boolean for each component, true if it is diffuse. By default all are.
        density: the height of each one's flat prior, which only shifts the log-likelihood. The
            default, 1 / √(2π), is Durbin and Koopman's.
    """

    loc: Parameter = 0.0
    cov: Parameter = param(None, covariance)
    where: tuple[bool, ...] | None = static(None)
    density: float | None = static(None)

    def _normalize(self) -> None:
        super()._normalize()
        size = self.loc.size
        where = np.ones(size, bool) if self.where is None else np.ravel(self.where)
        if where.dtype != bool or len(where) != size:
            raise ValueError(
                f"Diffuse got where={self.where!r} for {size} components. Give a boolean for each."
            )
        if (not where.all()) if self.cov is None else self.cov.shape != (size, size):
            raise ValueError(
                f"Diffuse needs a cov of shape {(size, size)} for the components that are not "
                f"diffuse, but got {None if self.cov is None else self.cov.shape}."
            )
        is_positive = isinstance(self.density, numbers.Real) and 0 < float(self.density) < math.inf
        if not (self.density is None or is_positive):
            raise ValueError(f"Diffuse got density={self.density!r}. Give a positive Python float.")
        vars(self)["where"] = tuple(where.tolist())

    def sample(self, key: Array) -> Array:
        return self._proper().sample(key).reshape(self.loc.shape)

    def log_prob(self, x: Array) -> Array:
        """The log-density of the components that are not diffuse."""
        known = jnp.where(np.array(self.where), jnp.nan, jnp.ravel(x))
        return self._proper()._observed_log_prob(known)

    def _is_proper(self) -> bool:
        return not np.any(self.where)

    def _scales(self) -> np.ndarray:
        """s in each component's limit N(loc, κ s²), or 0 if it is not diffuse."""
        scale = 1.0 if self.density is None else 1 / (self.density * math.sqrt(2 * math.pi))
        return scale * np.array(self.where)

    def _proper(self) -> MultivariateNormal:
        """This distribution, flattened, with each diffuse component held at its `loc`."""
        known = ~np.array(self.where)
        cov = jnp.where(np.outer(known, known), 0.0 if self.cov is None else self.cov, 0.0)
        return MultivariateNormal(self.loc.ravel(), cov)
