"""Training by an extended Kalman filter whose hidden state is the network's weights w.

The weights are a Gaussian random walk. A symbol is observed as its indicator vector e, with the
mean p = exp(readout) and the covariance diag(p) - p pᵀ. That is singular, so the filter is given
an observation with unit noise that leads to the same update:

    (e - p) / √p = H (w - mean) + N(0, I),    H = diag(√p) d(log p)/dw.

Hᵀ H is the symbol's Fisher information, and Hᵀ (e - p) / √p the gradient of its log-probability.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from smcjax.core.memory import memory_size
from smcjax.core.types import PyTree
from smcjax.gaussian.update import update
from smcjax.symbolic.checks import check_positive
from smcjax.symbolic.training import Network, Trainer, chain_rule, initial_sensitivity


@dataclasses.dataclass(frozen=True, kw_only=True)
class EKF(Trainer):
    """An extended Kalman filter on the weights, which updates them at every symbol.

    For N weights and A symbols, it takes O(N²) memory and O(N² A) time a symbol.

    Attributes:
        initial_variance: of each weight around its starting value.
        drift_variance: what each weight's variance gains for each symbol read.
        num_epochs: passes over the sequence. The covariance crosses them.
    """

    initial_variance: float = 0.1
    drift_variance: float = 1e-5
    num_epochs: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("initial_variance", self.initial_variance)
        check_positive("drift_variance", self.drift_variance, or_zero=True)

    @functools.partial(jax.jit, static_argnums=0)
    def _train(self, network: Network, symbols: Array) -> Network:
        weights, rebuild = ravel_pytree(network)
        if (needed := 3 * len(weights) ** 2 * weights.dtype.itemsize) > memory_size():
            raise ValueError(
                f"EKF needs about {needed / 1e9:,.0f} GB for the covariance of {len(weights):,} "
                f"weights, which is more than the device has. Use BPTT, or fewer units."
            )
        identity = jnp.eye(len(weights), dtype=weights.dtype)
        noise = jnp.eye(network.num_symbols, dtype=weights.dtype)

        def observe(carry: PyTree, symbol: Array) -> tuple[PyTree, None]:
            mean, cov, memory = carry
            log_probs, slope = chain_rule(lambda net, x: net.readout(x), rebuild(mean), *memory)
            root = jnp.exp(log_probs / 2)
            y = jnp.where(jnp.arange(len(root)) == symbol, 1 / root, 0) - root
            change, cov, _ = update(jnp.zeros_like(mean), cov, root[:, None] * slope, 0.0, noise, y)
            mean += change
            memory = chain_rule(lambda net, x: net.update(x, symbol), rebuild(mean), *memory)
            return (mean, cov + self.drift_variance * identity, memory), None

        def epoch(_: Array, belief: PyTree) -> PyTree:
            return jax.lax.scan(observe, (*belief, initial_sensitivity(network)), symbols)[0][:2]

        prior = weights, float(self.initial_variance) * identity
        return rebuild(jax.lax.fori_loop(0, self.num_epochs, epoch, prior)[0])
