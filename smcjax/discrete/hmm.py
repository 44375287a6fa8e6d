"""The hidden Markov model."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.batched import is_batched, takes_batches
from smcjax.core.checks import check_count, check_key
from smcjax.core.constraints import simplex
from smcjax.core.control import on_host
from smcjax.core.distribution import is_distribution
from smcjax.core.leaves import at_step
from smcjax.core.linalg import matmul
from smcjax.core.method import Statistics
from smcjax.core.model import Model
from smcjax.core.program import program
from smcjax.core.record import param
from smcjax.core.series import Series, as_series
from smcjax.core.transform import FixedMask
from smcjax.core.types import Parameter, PyTree, epsilon, is_concrete
from smcjax.discrete.baum_welch import emission_estimates, emission_statistics, normalized
from smcjax.discrete.emissions import check_shapes, of_state
from smcjax.discrete.forward_backward import ForwardBackward
from smcjax.discrete.start import start
from smcjax.dist import Categorical, Normal

_SQUARINGS = 64


class HMM(Model):
    """A Markov chain on the states 0, ..., K - 1, seen through a distribution for each.

    Attributes:
        initial_probs: `(K,)`, or `None` for the stationary distribution of the chain.
        transition_probs: `(K, K)`, from row to column. A zero stays zero in a fit.
        emissions: a distribution whose arguments have the states on their first axis. An argument
            without that axis, such as a scalar, is shared by all states.
    """

    initial_probs: Parameter = param(None, simplex)
    transition_probs: Parameter = param(constraint=simplex)
    emissions: Any

    def initial(self, u: PyTree) -> Categorical:
        given = self.initial_probs
        return Categorical(probs=self.stationary_probs if given is None else given)

    def transition(self, x: Array, u: PyTree) -> Categorical:
        return Categorical(probs=self.transition_probs[x])

    def observation(self, x: Array, u: PyTree) -> Any:
        return of_state(self.emissions, x, self.transition_probs.shape[-1])

    def default_method(self) -> ForwardBackward:
        return ForwardBackward()

    @classmethod
    @takes_batches
    def from_data(
        cls,
        y: Any,
        num_states: int,
        emissions: Any = Normal,
        *,
        stationary: bool = False,
        total_count: Any = None,
        key: Array | None = None,
    ) -> Self:
        """Starting values for `fit`, from a series or a `Panel`.

        The states are in rising order of the first channel's mean. If its standard deviation
        ranges over twice as widely between them, they are in rising order of that.

        Args:
            emissions: a class from `smcjax.dist`, or a dict of them if `y` is a dict.
            stationary: whether the chain starts in its stationary distribution.
            total_count: the number of trials, for `Binomial`.
            key: gives a random start, a different one for each key, to restart from.
        """
        series = Series(y) if is_batched(y) else as_series(y, None)
        num_states = check_count("num_states", num_states)
        if not is_concrete((series, key)):
            raise TypeError("from_data reads the values of y. Call it outside jit and vmap.")
        random = None
        if key is not None:
            random = np.random.default_rng(np.asarray(jax.random.key_data(check_key(key, "This"))))
        initial, transition, parts = start(series, num_states, emissions, total_count, random)
        initial_probs = None if stationary else initial
        return cls(initial_probs=initial_probs, transition_probs=transition, emissions=parts)

    @property
    def stationary_probs(self) -> Array:
        """`(K,)` the distribution that the chain leaves unchanged; NaN if there are several."""
        return stationary_probs(self.transition_probs)

    def _has_baum_welch(self) -> bool:
        """False for a subclass that changes the model, or that brings its own M-step."""
        methods = "initial", "transition", "observation"
        is_same = all(getattr(type(self), name) is getattr(HMM, name) for name in methods)
        return is_same and at_step(self, 0) is self and not hasattr(self, "m_step")

    def _baum_welch_statistics(self, y: PyTree, probs: Array, counts: Array) -> Statistics:
        return Statistics(probs[0], counts, emission_statistics(self.emissions, y, probs))

    def _baum_welch_m_step(self, statistics: Statistics, held: FixedMask) -> dict[str, Array]:
        first, counts, sums = statistics
        solved = emission_estimates(self.emissions, sums, held)
        if self.initial_probs is None:
            return solved  # the transition also sets the first state, and has no closed form
        return solved | {
            "initial_probs": normalized(first, self.initial_probs, held["initial_probs"]),
            "transition_probs": normalized(counts, self.transition_probs, held["transition_probs"]),
        }

    def _normalize(self) -> None:
        if not is_distribution(self.emissions) or isinstance(self.emissions, type):
            raise TypeError(
                f"emissions is {self.emissions!r}. Give one distribution whose arguments have a "
                f"row for each state, such as dist.Poisson([2.0, 9.0])."
            )
        super()._normalize()
        if isinstance(self.transition_probs, list | tuple):
            vars(self)["transition_probs"] = jnp.stack(self.transition_probs)
        shape = self.transition_probs.shape
        if len(shape) < 2 or shape[-1] != shape[-2] or at_step(self, 0).transition_probs.ndim != 2:
            raise ValueError(f"transition_probs has shape {shape}. Give a (K, K) matrix.")
        if self.initial_probs is not None and self.initial_probs.shape != shape[-1:]:
            raise ValueError(
                f"initial_probs has shape {self.initial_probs.shape}, but transition_probs has "
                f"shape {shape}. Give one probability for each state."
            )
        check_shapes(at_step(self, 0).emissions, shape[-1])
        is_stationary = self.initial_probs is None and type(self).initial is HMM.initial
        if is_stationary and is_concrete(self.transition_probs) and not _mixes(self):
            raise ValueError(
                "transition_probs has more than one stationary distribution, since some states "
                "never lead to one another. Give initial_probs."
            )


def _mixes(model: HMM) -> bool:
    """Whether some state can be reached from all, which makes the stationary one unique."""
    size = model.transition_probs.shape[-1]
    reaches = (on_host(model.transition_probs).reshape(-1, size, size)[0] > 0) + np.eye(size)
    for _ in range(size.bit_length()):
        reaches = np.sign(reaches @ reaches)
    return bool(reaches.all(axis=0).any())


@program
def stationary_probs(transition: Array) -> Array:
    """The limit of ((I + A) / 2)ⁿ. Unlike a linear solve, squaring never subtracts, so a small
    probability keeps its digits and a transient state gets exactly 0."""

    def square(power: Array, _: None) -> tuple[Array, None]:
        power = matmul(power, power)
        return power / power.sum(axis=1, keepdims=True), None

    lazy = (jnp.eye(len(transition)) + transition) / 2
    limit, _ = jax.lax.scan(square, lazy, length=_SQUARINGS)
    return jnp.where(jnp.max(jnp.abs(limit - limit[0])) < epsilon() ** 0.5, limit[0], jnp.nan)
