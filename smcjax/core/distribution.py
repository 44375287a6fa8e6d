"""What the engines ask of a distribution, and the adapter for those from other libraries."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.loops import branch
from smcjax.core.record import Record, static
from smcjax.core.types import PyTree, select, sum_leaves

MOST_OUTCOMES = 4096
"""The most combinations of discrete components that are ever listed."""


@dataclasses.dataclass(frozen=True)
class Support:
    """The values that an array can take, whatever the parameters are."""

    description: str = "real numbers"
    low: float = -math.inf
    high: float = math.inf
    whole: bool = False

    def excludes(self, values: np.ndarray) -> np.ndarray:
        """Where the values are outside the support. A gap is not."""
        outside = (values < self.low) | (values > self.high)
        return outside | (self.whole & (np.floor(values) < values))


class GapRule(NamedTuple):
    """A step is refused if it has a gap in one part of `y` and a value in another.

    Each part is a path of dict keys into `y`.
    """

    missing: tuple[str, ...]
    observed: tuple[str, ...]
    reason: str


class Distribution(Record):
    """A distribution over one state or one observation."""

    def sample(self, key: Array) -> PyTree:
        """One draw."""
        raise NotImplementedError

    def log_prob(self, x: PyTree) -> Array:
        """The log-density, summed over components. Invalid arguments give NaN."""
        raise NotImplementedError

    def _observed_log_prob(self, y: PyTree) -> Array:
        """`log_prob` of the components that are not NaN."""
        raise NotImplementedError

    def _mass(self, x: PyTree) -> Array | None:
        """The probability of `x` (1 at a gap), if it is linear in an argument that may be 0."""
        return None

    def _support(self) -> PyTree:
        """A `Support` for each array of a draw."""
        return Support()

    def _edges(self, x: PyTree) -> list[Array]:
        """The arguments that move the support, when the value is `x`."""
        return []

    def _has_density(self) -> bool:
        """False if a continuous component is known to be deterministic."""
        return True

    def _is_simulated(self) -> bool:
        """Whether a component can only be drawn."""
        return False

    def _is_proper(self) -> bool:
        """False if a component is diffuse."""
        return True

    def _smooth_in(self, x: PyTree) -> PyTree:
        """Values such that `log_prob(x)` is smooth in whatever they are smooth in."""
        return jax.tree.leaves(self)

    def _influence(self, key: Array) -> PyTree:
        """Shaped like a draw, with each component computed from all that its law depends on."""
        return self.sample(key)

    def _gap_rules(self) -> list[GapRule]:
        """The patterns of gaps that cannot be integrated out."""
        return []

    def _gaussian(self) -> tuple[PyTree, Array] | None:
        """For a Gaussian, its mean (shaped like a draw) and the covariance of `ravel_pytree`."""
        return None

    def _outcomes(self) -> PyTree | None:
        """Every value that a draw can take, along a new first axis, if they are few and fixed."""
        return None

    def _moments(self) -> tuple[PyTree, PyTree] | None:
        """The mean and variance of each component, if they have a closed form."""
        return None

    def _cdf(self, x: PyTree) -> PyTree | None:
        """The distribution function of each component, if it has a closed form."""
        return None


class Simulator(Distribution, kw_only=False):
    """A first state or a move that can be drawn, by `step(key)`, but has no known density."""

    step: Callable[[Array], PyTree] = static()

    def _normalize(self) -> None:
        if not callable(self.step):
            raise TypeError(
                f"Simulator got a {type(self.step).__name__}. Give it a function from a key to a "
                f"state, as in Simulator(lambda key: move(x, key))."
            )

    def sample(self, key: Array) -> PyTree:
        return jax.tree.map(jnp.asarray, self.step(key))

    def log_prob(self, x: PyTree) -> Array:
        raise ValueError(
            "A Simulator has no density. Leave out `method` and `optimizer`: the defaults, "
            "smc.Particles() and smc.IteratedFiltering(), need none."
        )

    def _has_density(self) -> bool:
        return False

    def _is_simulated(self) -> bool:
        return True


class Foreign(Distribution):
    """Any object with `sample(key)` and `log_prob(x)`."""

    inner: Any

    def sample(self, key: Array) -> PyTree:
        return self.inner.sample(key)

    def log_prob(self, x: PyTree) -> Array:
        return sum_leaves(inside_support(self.inner, x))

    def _observed_log_prob(self, y: PyTree) -> Array:
        missing = jnp.concatenate([jnp.isnan(leaf).ravel() for leaf in jax.tree.leaves(y)])

        def log_prob() -> Array:
            safe = select(missing.any(), jax.tree.map(jnp.zeros_like, y), y)
            draw = jax.eval_shape(self.sample, jax.random.key(0))
            typed = jax.tree.map(lambda value, like: value.astype(like.dtype), safe, draw)
            changed = sum_leaves(jax.tree.map(jnp.not_equal, typed, safe)) > 0
            return jnp.where(changed, -jnp.inf, self.log_prob(typed)).astype(float)

        # No value is known to be safe in a gap. Unlike `where`, this keeps NaN from a gradient.
        density = branch(missing.any(), lambda: jnp.zeros(()), log_prob)
        return jnp.where(missing.any() & ~missing.all(), jnp.nan, density)

    def _support(self) -> PyTree:
        whole = Support("whole numbers", whole=True)
        draw = jax.eval_shape(self.sample, jax.random.key(0))
        return jax.tree.map(
            lambda a: Support() if jnp.issubdtype(a.dtype, jnp.floating) else whole, draw
        )

    def _edges(self, x: PyTree) -> list[Array]:
        if not self._has_density():
            return jax.tree.leaves(self.sample(jax.random.key(0)))
        bounds = jax.tree.leaves(getattr(self.inner, "support", None))
        return [bound for bound in bounds if isinstance(bound, jax.Array)]

    def _has_density(self) -> bool:
        return type(self.inner).__name__ not in ("Delta", "Deterministic")

    def _smooth_in(self, x: PyTree) -> PyTree:
        return self.inner.log_prob(x)

    def _outcomes(self) -> Array | None:
        is_few = type(self.inner).__name__.startswith(("Bernoulli", "Categorical"))
        if is_few and hasattr(self.inner, "enumerate_support") and self.inner.batch_shape == ():
            return jnp.asarray(self.inner.enumerate_support(), int)
        return None

    def _gap_rules(self) -> list[GapRule]:
        reason = (
            "a distribution from another library cannot score a partly missing observation. "
            "Use one from smcjax.dist, or mark the whole observation as missing."
        )
        return [GapRule((), (), reason)]


def inside_support(foreign: Any, x: PyTree) -> PyTree:
    """`log_prob`, but -inf outside any `support`, which NumPyro itself heeds only on request."""
    density, contains = foreign.log_prob(x), getattr(foreign, "support", None)
    if not hasattr(contains, "feasible_like"):
        return density
    return jnp.where(contains(x) | jnp.isnan(x).any(), density, -jnp.inf)  # type: ignore[misc]


def is_distribution(candidate: Any) -> bool:
    return hasattr(candidate, "sample") and hasattr(candidate, "log_prob")


def can_be_drawn(candidate: Any) -> bool:
    return hasattr(candidate, "sample") and not isinstance(candidate, type)


def as_distribution(candidate: Any, source: str = "A model's method") -> Distribution:
    if isinstance(candidate, Distribution):
        return candidate
    if not can_be_drawn(candidate):
        raise TypeError(
            f"{source} must return a distribution, but returned {type(candidate).__name__}. Return "
            f"one from smcjax.dist, or any object with sample(key) and log_prob(x). Wrap a "
            f"function that draws the state in dist.Simulator."
        )
    return Foreign(inner=candidate) if is_distribution(candidate) else Simulator(candidate.sample)
