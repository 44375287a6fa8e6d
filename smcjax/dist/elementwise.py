"""The part shared by distributions whose components are independent."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from smcjax.core.batched import Batched
from smcjax.core.distribution import Distribution
from smcjax.core.leaves import as_parameter
from smcjax.dist.saddle import stirling_error


class Numeric(Distribution):
    """A distribution whose arguments are float arrays."""

    def _normalize(self) -> None:
        values = vars(self)
        for name in self._dynamic:
            if values[name] is not None:
                label = f"{type(self).__name__}'s {name}"
                value = as_parameter(label, values[name])
                values[name] = value if isinstance(value, Batched) else jnp.asarray(value, float)


class Elementwise(Numeric):
    """A subclass gives `_log_density` and `_valid` for each component."""

    _inside: ClassVar[float] = 1.0
    """A value at which the density has finite derivatives, to stand in for a gap."""

    def log_prob(self, x: Any) -> Array:
        return jnp.sum(self._checked_log_density(jnp.asarray(x, float)))

    def _observed_log_prob(self, y: Array) -> Array:
        missing = jnp.isnan(y)
        density = self._checked_log_density(jnp.where(missing, self._filler(), y))
        return jnp.sum(jnp.where(missing, 0, density))

    def _checked_log_density(self, x: Array) -> Array:
        return jnp.where(self._valid(), self._log_density(x), jnp.nan)

    def _log_density(self, x: Array) -> Array:
        raise NotImplementedError

    def _valid(self) -> Array:
        raise NotImplementedError

    def _influence(self, key: Array) -> Array:
        return sum(jax.tree.leaves(self), jnp.zeros(self._shape))

    def _filler(self) -> Array | float:
        return self._inside

    @property
    def _shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves(self)))

    def _broadcast(self, *values: Any) -> Any:
        return tuple(jnp.broadcast_to(value, self._shape) for value in values)

    def _or_nan(self, draw: Array) -> Array:
        return jnp.where(self._valid(), draw, jnp.nan)


@jax.custom_jvp
def safe_log(x: Array) -> Array:
    """log x, whose derivative at 0 is taken to be 0."""
    return jnp.log(x)


@safe_log.defjvp
def _safe_log_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Dividing by a constant first keeps 1 / x², which overflows, out of the second derivative.
    (x,), (change,) = primals, tangents
    divisor = jnp.where(x == 0, 1, x)
    size = jax.lax.stop_gradient(divisor)
    return safe_log(x), jnp.where(x == 0, 0, change) / (divisor / size) / size


@jax.custom_jvp
def reciprocal_and_log(x: Array) -> tuple[Array, Array]:
    """1 / x and log x, with derivatives that divide no more, since each division is a kernel."""
    return 1 / x, jnp.log(x)


@reciprocal_and_log.defjvp
def _reciprocal_and_log_slope(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    reciprocal, log = reciprocal_and_log(*primals)
    relative = tangents[0] * reciprocal
    return (reciprocal, log), (-relative * reciprocal, relative)


def log_beta(a: Array | float, b: Array) -> Array:
    """log B(a, b), without cancellation if one is large. JAX 0.10's `betaln` is off by 1e-6."""
    small, large = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    x = jnp.where(large < 10, 10, large)
    series = small - (x - 0.5) * jnp.log1p(small / x) - small * jnp.log(small + x)
    series += stirling_error(x) - stirling_error(small + x)
    return gammaln(small) + jnp.where(large < 10, gammaln(large) - gammaln(a + b), series)


def times(count: Array, log_value: Array) -> Array:
    """count × log_value, which is 0 for a count of 0 even if the value is 0."""
    return count * jnp.where(count == 0, 0, log_value)
