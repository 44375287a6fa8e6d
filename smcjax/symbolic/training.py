"""Training a recurrent network on one sequence, to lower -Σ log p(s[t] | x[t - 1]).

Backpropagation through time differentiates that backwards over a window. Real-time recurrent
learning and the filter in `ekf` carry forwards the state's sensitivity S[t] = dx[t] / dw:

    S[t] = ∂update/∂x S[t - 1] + ∂update/∂w.

Every epoch reads the sequence in order, from the initial state.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from smcjax.core.checks import check_count
from smcjax.core.linalg import matmul
from smcjax.core.types import PyTree
from smcjax.symbolic.checks import PADDING
from smcjax.symbolic.predictor import Predictor

Network = TypeVar("Network", bound=Predictor)
Tree = TypeVar("Tree")


def clipped_adam(learning_rate: float) -> optax.GradientTransformation:
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(learning_rate))


_BPTT_OPTIMIZER = clipped_adam(0.003)
_RTRL_OPTIMIZER = optax.adam(0.001)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trainer:
    """A way to train. Subclasses are hashable, and equal ones share a compiled program."""

    num_epochs: int

    def __post_init__(self) -> None:
        check_count("num_epochs", self.num_epochs)

    def _train(self, network: Network, symbols: Array) -> Network:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Descent(Trainer):
    """One step of an optimiser for each window, on its summed loss over the window's width."""

    optimizer: optax.GradientTransformation
    window: int

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("window", self.window)
        check_optimizer(self.optimizer)

    @functools.partial(jax.jit, static_argnums=0)
    def _train(self, network: Network, symbols: Array) -> Network:
        width = min(self.window, len(symbols))
        padded = jnp.pad(symbols, (0, -len(symbols) % width), constant_values=PADDING)
        windows = padded.reshape(-1, width)

        def step(carry: PyTree, window: Array) -> tuple[PyTree, None]:
            network, moments, memory = carry
            gradient, memory = self._gradient(network, memory, window)
            gradient = jax.tree.map(lambda total: total / len(window), gradient)
            change, moments = self.optimizer.update(gradient, moments, network)
            return (optax.apply_updates(network, change), moments, memory), None

        def epoch(_: Array, carry: PyTree) -> PyTree:
            return jax.lax.scan(step, (*carry, self._memory(carry[0])), windows)[0][:2]

        start = network, self.optimizer.init(network)
        return jax.lax.fori_loop(0, self.num_epochs, epoch, start)[0]

    def _memory(self, network: Predictor) -> PyTree:
        """What is carried from one window to the next, at the start of the sequence."""
        raise NotImplementedError

    def _gradient(self, network: Network, memory: PyTree, window: Array) -> tuple[Network, PyTree]:
        """The gradient of a window's summed loss, and the memory after it."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, kw_only=True)
class BPTT(_Descent):
    """Truncated backpropagation through time.

    Attributes:
        optimizer: an optax optimiser. By default Adam at 0.003, on gradients clipped to norm 1.
        window: the symbols between two updates. The state crosses windows; gradients do not.
        num_epochs: passes over the sequence.
    """

    optimizer: optax.GradientTransformation = _BPTT_OPTIMIZER
    window: int = 50
    num_epochs: int = 50

    def _memory(self, network: Predictor) -> Array:
        return network.initial_state()

    def _gradient(self, network: Network, memory: Array, window: Array) -> tuple[Network, Array]:
        def total(network: Network) -> tuple[Array, Array]:
            state, before = jax.lax.scan(lambda x, s: (network.update(x, s), x), memory, window)
            return jax.vmap(_loss, (None, 0, 0))(network, before, window).sum(), state

        return jax.grad(total, has_aux=True)(network)


@dataclasses.dataclass(frozen=True, kw_only=True)
class RTRL(_Descent):
    """Real-time recurrent learning: gradients that reach back to the start, computed forwards.

    Attributes:
        optimizer: an optax optimiser. By default Adam at 0.001. Clipping the gradients of single
            symbols would bias the network against rare ones.
        window: the symbols between two updates. The sensitivities cross windows.
        num_epochs: passes over the sequence.
    """

    optimizer: optax.GradientTransformation = _RTRL_OPTIMIZER
    window: int = 1
    num_epochs: int = 10

    def _memory(self, network: Predictor) -> tuple[Array, Array]:
        return initial_sensitivity(network)

    def _gradient(self, network: Network, memory: PyTree, window: Array) -> tuple[Network, PyTree]:
        weights, rebuild = ravel_pytree(network)

        def step(carry: PyTree, symbol: Array) -> tuple[PyTree, None]:
            total, memory = carry
            _, gradient = chain_rule(lambda net, x: _loss(net, x, symbol)[None], network, *memory)
            memory = chain_rule(lambda net, x: net.update(x, symbol), network, *memory)
            return (total + gradient[0], memory), None

        (total, memory), _ = jax.lax.scan(step, (jnp.zeros_like(weights), memory), window)
        return rebuild(total), memory


def check_optimizer(optimizer: Any) -> None:
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer is {optimizer!r}. Pass one from optax: optax.adam(0.01), say.")
    try:
        jax.eval_shape(lambda a: optimizer.update(a, optimizer.init(a), a), np.zeros(2))
    except (TypeError, ValueError, KeyError, AttributeError) as error:  # masks want the real tree
        if "required keyword-only" in str(error):
            raise ValueError(
                "optimizer wants the value of a loss, but training gives it only gradients. Use "
                "one such as optax.adam(0.01)."
            ) from None


def check_finite(trained: Tree) -> Tree:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(trained)):
        raise ValueError(
            "Training diverged: some weights are not finite. Lower the learning rate or, for EKF, "
            "the variances."
        )
    return trained


def _loss(network: Predictor, state: Array, symbol: Array) -> Array:
    return jnp.where(symbol == PADDING, 0, -network.readout(state)[symbol])


def initial_sensitivity(network: Predictor) -> tuple[Array, Array]:
    """The initial state, which depends on no weight, and its `(H, W)` sensitivity."""
    state = network.initial_state()
    return state, jnp.zeros((len(state), ravel_pytree(network)[0].size), state.dtype)


def chain_rule(
    function: Callable[[Network, Array], Array], network: Network, state: Array, sensitivity: Array
) -> tuple[Array, Array]:
    """A vector `function(network, state)`, and its total derivative by the flattened weights."""
    direct, by_state = jax.jacrev(function, (0, 1))(network, state)
    direct = jax.vmap(lambda row: ravel_pytree(row)[0])(direct)
    return function(network, state), direct + matmul(by_state, sensitivity)
