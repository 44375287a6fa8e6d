"""Prediction machines: cluster the states of a recurrence, and count the next symbols in each.

A contractive recurrence maps histories with a long common suffix to nearby states, so the clusters
act as contexts of variable length.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.checks import check_count, check_key
from smcjax.core.record import static
from smcjax.symbolic.automata import Automaton, cluster_automaton
from smcjax.symbolic.checks import as_training, check_positive
from smcjax.symbolic.clustering import assign, k_means, nearest
from smcjax.symbolic.elman import Elman, check_network
from smcjax.symbolic.predictor import Counting, count_pairs, trajectory


class _PredictionMachine(Counting):
    num_clusters: int = static()
    centers: Any = None

    def fit(self, symbols: Any, *, key: Array | None = None) -> Self:
        """A copy with the `centers` and `counts` of this sequence. Empty clusters are dropped."""
        symbols = as_training(symbols, self.num_symbols)
        key = check_key(key, "Clustering starts from random centres")
        before = np.asarray(trajectory(self.replace(centers=None), symbols))[:-1]
        centers = k_means(before, self.num_clusters, key).astype(before.dtype)
        clusters = np.asarray(assign(centers, before))
        counts = count_pairs(clusters, symbols, (len(centers), self.num_symbols))
        used = counts.any(axis=1)
        return self.replace(centers=jnp.asarray(centers[used]), counts=counts[used])

    def extract_automaton(self, symbols: Any) -> Automaton:
        """An automaton with a state for each cluster, fitted to this sequence.

        Each symbol leads to the cluster that it most often led to.
        """
        self._fitted_counts()
        symbols = as_training(symbols, self.num_symbols)
        automaton = cluster_automaton(self, self.centers, symbols[None])
        return automaton.replace(pseudo_count=self.pseudo_count).fit(symbols)

    def _context(self, state: Array) -> Array:
        return nearest(self.centers, state)

    def _counts_shape(self) -> tuple[int, ...]:
        return *np.shape(self.centers)[:1], self.num_symbols

    def _normalize(self) -> None:
        super()._normalize()
        check_count("num_clusters", self.num_clusters)


class FractalMachine(_PredictionMachine):
    """A prediction machine on x[t] = ρ x[t - 1] + (1 - ρ) corner(s[t]).

    The corner of a symbol is its binary digits, lowest first, in the smallest unit hypercube with
    enough corners. The state starts at the centre.

    Attributes:
        contraction: ρ, between 0 and 1.
        num_clusters: the most clusters to use.
        centers: `(num_contexts, D)`, or `None` before `fit`.
    """

    num_symbols: int = static()
    contraction: float = static(0.5)

    def initial_state(self) -> Array:
        return jnp.full(int(self.num_symbols - 1).bit_length(), 0.5, float)

    def update(self, state: Array, symbol: Array) -> Array:
        corner = (symbol >> jnp.arange(len(state))) & 1
        return self.contraction * state + (1 - self.contraction) * corner.astype(state.dtype)

    def _normalize(self) -> None:
        super()._normalize()
        check_count("num_symbols", self.num_symbols, least=2)
        vars(self)["contraction"] = check_positive("contraction", self.contraction)
        if self.contraction >= 1:
            raise ValueError(f"contraction is {self.contraction}. Give a number between 0 and 1.")


class NeuralMachine(_PredictionMachine):
    """A prediction machine on the states of a network, which `fit` leaves as it is.

    Attributes:
        network: an `Elman` network, trained or not.
        num_clusters: the most clusters to use.
        centers: `(num_contexts, num_units)`, or `None` before `fit`.
    """

    network: Elman

    @property
    def num_symbols(self) -> int:
        return self.network.num_symbols

    def initial_state(self) -> Array:
        return self.network.initial_state()

    def update(self, state: Array, symbol: Array) -> Array:
        return self.network.update(state, symbol)

    def _normalize(self) -> None:
        check_network(self.network)
        super()._normalize()
