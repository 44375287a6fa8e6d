"""A dynamical recogniser: a network reads a string, and its final state decides."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from smcjax.core.checks import check_count, check_key
from smcjax.core.leaves import as_parameter, check_values
from smcjax.core.record import Record
from smcjax.core.types import PyTree
from smcjax.symbolic.automata import Automaton, cluster_automaton
from smcjax.symbolic.checks import as_strings
from smcjax.symbolic.clustering import k_means
from smcjax.symbolic.elman import Elman, check_network
from smcjax.symbolic.predictor import final_states, trajectories
from smcjax.symbolic.training import check_finite, check_optimizer, clipped_adam

_OPTIMIZER = clipped_adam(0.01)


class Recognizer(Record):
    """Accepts a string if the network's final state x has `weights` · x + `bias` > 0.

    Attributes:
        network: an `Elman` network. Its own readout is not used.
        weights: `(num_units,)`, or `None` before `fit`.
        bias: a scalar.
    """

    network: Elman
    weights: Any = None
    bias: Any = 0.0

    def fit(
        self,
        strings: Any,
        labels: Any,
        *,
        optimizer: optax.GradientTransformation = _OPTIMIZER,
        num_epochs: int = 1000,
    ) -> Self:
        """A copy trained by backpropagation through time, on all the strings at each step.

        Args:
            strings: a list of sequences of any lengths. Short ones make learning easier.
            labels: for each string, whether to accept it.
            optimizer: by default Adam at 0.01, on gradients clipped to norm 1.
            num_epochs: steps of the optimiser.
        """
        strings, labels = as_strings(strings, self.network.num_symbols), np.asarray(labels)
        if labels.shape != (len(strings),) or not np.isin(labels, (0, 1)).all():
            raise ValueError(
                f"labels must hold True or False for each of the {len(strings)} strings, but is "
                f"{np.array2string(labels, threshold=8)}, of shape {labels.shape}."
            )
        check_optimizer(optimizer)
        num_epochs, start = check_count("num_epochs", num_epochs), self
        if self.weights is None:
            start = self.replace(weights=np.zeros(self.network.num_units))
        return check_finite(_train(start, strings, labels.astype(float), optimizer, num_epochs))

    def accepts(self, strings: Any) -> Array:
        """For each of a list of strings, whether its final state is accepting."""
        strings = as_strings(strings, self.network.num_symbols)
        return _logits(self, final_states(self.network, strings)) > 0

    def extract_automaton(
        self, strings: Any, *, key: Array | None = None, max_clusters: int = 64
    ) -> Automaton:
        """A minimal automaton that decides every prefix of these strings as the network does.

        The states that the strings visit are split into 1, 2, ... clusters until one such is
        found. A cluster accepts if its centre does, and each symbol leads to the cluster that it
        most often led to.
        """
        strings = as_strings(strings, self.network.num_symbols)
        key = check_key(key, "Clustering starts from random centres")
        states = np.asarray(trajectories(self.network, strings))
        visited = np.unique(states.reshape(-1, self.network.num_units), axis=0)
        decisions = _logits(self, states) > 0
        for size in range(1, check_count("max_clusters", max_clusters) + 1):
            centers = k_means(visited, size, jax.random.fold_in(key, size)).astype(states.dtype)
            # Repeated centres attract no state, and let every size share one compiled program.
            centers = np.pad(centers, ((0, max_clusters - len(centers)), (0, 0)), "edge")
            accepting = np.asarray(_logits(self, centers)) > 0
            automaton = cluster_automaton(self.network, centers, strings)
            if np.array_equal(accepting[np.asarray(trajectories(automaton, strings))], decisions):
                return automaton.replace(accepting=accepting).minimize()
        raise ValueError(
            f"No automaton of at most {max_clusters} clusters agrees with the network on these "
            f"strings. Train it further, give shorter strings, or raise max_clusters."
        )

    def _normalize(self) -> None:
        check_network(self.network)
        for name, shape in ("weights", (self.network.num_units,)), ("bias", ()):
            value = vars(self)[name] = as_parameter(f"Recognizer.{name}", getattr(self, name))
            if value is not None and np.shape(value) != shape:
                raise ValueError(f"{name} has shape {np.shape(value)}. Give it shape {shape}.")
        check_values(self)


@jax.jit
def _logits(recognizer: Recognizer, states: Array) -> Array:
    if recognizer.weights is None:
        raise ValueError("This Recognizer is not fitted. Use the one that its fit returns.")
    return jnp.sum(states * recognizer.weights, axis=-1) + recognizer.bias


@functools.partial(jax.jit, static_argnames="optimizer")
def _train(
    start: Recognizer,
    strings: Array,
    labels: Array,
    optimizer: optax.GradientTransformation,
    num_epochs: int,
) -> Any:
    def loss(recognizer: Recognizer) -> Array:
        logits = _logits(recognizer, final_states(recognizer.network, strings))
        return optax.sigmoid_binary_cross_entropy(logits, labels).mean()

    def step(_: Array, carry: PyTree) -> PyTree:
        recognizer, moments = carry
        change, moments = optimizer.update(jax.grad(loss)(recognizer), moments, recognizer)
        return optax.apply_updates(recognizer, change), moments

    return jax.lax.fori_loop(0, num_epochs, step, (start, optimizer.init(start)))[0]
