"""Deterministic finite automata and transducers, and their extraction from clustered states."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.checks import check_count
from smcjax.core.record import static
from smcjax.core.types import prepend
from smcjax.symbolic.checks import as_strings, as_symbols, as_training
from smcjax.symbolic.clustering import assign
from smcjax.symbolic.predictor import (
    Counting,
    Predictor,
    count_pairs,
    final_states,
    trajectories,
    trajectory,
)


class Automaton(Counting):
    """A deterministic finite automaton. `fit` counts the next symbols in each of its states.

    Attributes:
        transitions: `(num_states, num_symbols)` the state that each symbol leads to.
        accepting: `(num_states,)` booleans, or `None` if it is not an acceptor.
        start: the state before any symbol.
    """

    transitions: Any
    accepting: Any = None
    start: int = static(0)

    _PER_STATE: ClassVar[tuple[str, ...]] = ("accepting", "counts")

    @property
    def num_states(self) -> int:
        return self.transitions.shape[-2]

    @property
    def num_symbols(self) -> int:
        return self.transitions.shape[-1]

    def initial_state(self) -> Array:
        return jnp.int32(self.start)

    def update(self, state: Array, symbol: Array) -> Array:
        return self.transitions[state, symbol]

    def fit(self, symbols: Any, *, key: Array | None = None) -> Self:
        """A copy with the counts of this sequence. It needs no key."""
        symbols = as_training(symbols, self.num_symbols)
        before = np.asarray(trajectory(self, symbols))[:-1]
        return self.replace(counts=count_pairs(before, symbols, self.transitions.shape))

    def accepts(self, strings: Any) -> Array:
        """For each of a list of strings, whether it ends in an accepting state."""
        if self.accepting is None:
            raise ValueError("This automaton is not an acceptor. Construct it with accepting=...")
        return self.accepting[final_states(self, as_strings(strings, self.num_symbols))]

    def minimize(self) -> Self:
        """The smallest automaton with the same acceptance, outputs and counts after any string.

        Its states are numbered breadth first, so equivalent automata give equal tables.
        """
        transitions = np.asarray(self.transitions)
        tables = {name: getattr(self, name) for name in self._PER_STATE}
        tables = {name: np.asarray(table) for name, table in tables.items() if table is not None}
        block = _equivalence(transitions, list(tables.values()))
        members, number = [self.start], {block[self.start]: 0}
        for state in members:
            for successor in transitions[state]:
                if block[successor] not in number:
                    number[block[successor]] = len(members)
                    members.append(successor)
        merged = [[number[b] for b in row] for row in block[transitions[members]]]
        kept = {name: table[members] for name, table in tables.items()}
        return self.replace(transitions=merged, start=0, **kept)

    def _context(self, state: Array) -> Array:
        return state

    def _counts_shape(self) -> tuple[int, ...]:
        return self.transitions.shape

    def _normalize(self) -> None:
        vars(self)["transitions"] = _as_table("transitions", self.transitions)
        super()._normalize()
        highest = max(
            int(np.max(np.asarray(self.transitions))), check_count("start", self.start, 0)
        )
        if highest >= self.num_states:
            raise ValueError(
                f"transitions or start names state {highest}, but the states are 0 to "
                f"{self.num_states - 1}. Give transitions a row for each state."
            )
        if self.accepting is not None:
            accepting = np.asarray(self.accepting)
            if accepting.shape != (self.num_states,) or accepting.dtype != bool:
                raise ValueError(
                    f"accepting is {self.accepting}. Give True or False for each of the "
                    f"{self.num_states} states."
                )
            vars(self)["accepting"] = jnp.asarray(accepting)


class Transducer(Automaton):
    """An automaton that writes a symbol for each one that it reads (a Mealy machine).

    Attributes:
        outputs: `(num_states, num_symbols)` what each state writes on reading each symbol.
    """

    outputs: Any

    _PER_STATE: ClassVar[tuple[str, ...]] = (*Automaton._PER_STATE, "outputs")

    def transduce(self, symbols: Any) -> Array:
        """`(T,)` the symbols written. Under `jit`, -1 from an unknown symbol on."""
        symbols = as_symbols(symbols, self.num_symbols)
        after = self.states(symbols)
        before = prepend(self.initial_state(), after[:-1])
        return jnp.where(after < 0, -1, self.outputs[before, symbols])

    def _normalize(self) -> None:
        super()._normalize()
        vars(self)["outputs"] = _as_table("outputs", self.outputs)
        if self.outputs.shape != self.transitions.shape:
            raise ValueError(
                f"outputs has shape {self.outputs.shape}, but transitions has "
                f"{self.transitions.shape}. Give one output for each transition."
            )


def cluster_automaton(model: Predictor, centers: Any, strings: np.ndarray) -> Automaton:
    """An automaton whose states are the clusters of a model's states.

    A symbol leads to the cluster that it most often led to on the padded `strings`. Where it was
    never read in a cluster, it leads to where the model takes that cluster's centre.
    """
    states = np.asarray(trajectories(model, strings))
    clusters = np.asarray(assign(centers, states.reshape(-1, states.shape[-1])))
    clusters, read = clusters.reshape(states.shape[:2]), strings >= 0
    size, num_symbols = len(centers), model.num_symbols
    edges = clusters[:, :-1][read] * num_symbols + strings[read]
    moves, votes = np.unique(edges * np.int64(size) + clusters[:, 1:][read], return_counts=True)
    edges, targets = np.divmod(moves[np.argsort(-votes, kind="stable")], size)
    taken, commonest = np.unique(edges, return_index=True)
    transitions = np.array(_moves_of_centers(model, centers))
    transitions[taken] = targets[commonest]
    return Automaton(transitions=transitions.reshape(size, -1), start=int(clusters[0, 0]))


@jax.jit
def _moves_of_centers(model: Predictor, centers: Array) -> Array:
    by_symbol = jax.vmap(model.update, (None, 0))
    moved = jax.vmap(by_symbol, (0, None))(centers, jnp.arange(model.num_symbols))
    return assign(centers, moved.reshape(-1, centers.shape[1]))


def _equivalence(transitions: np.ndarray, tables: list[np.ndarray]) -> np.ndarray:
    """Moore's refinement: equal numbers for the states that no string can tell apart."""
    block = np.zeros(len(transitions), int)
    while True:
        traits = np.column_stack([block, block[transitions], *tables])
        finer = np.unique(traits, axis=0, return_inverse=True)[1].ravel()
        if finer.max() == block.max():
            return block
        block = finer


def _as_table(name: str, value: Any) -> Array:
    try:
        table = np.asarray(value)
    except ValueError:  # ragged
        table = np.zeros(0)
    if table.ndim != 2 or not table.size or table.dtype.kind not in "iu" or table.min() < 0:
        raise ValueError(
            f"{name} must be a table of integers from 0, with a row for each state and a column "
            f"for each symbol, but is {value}."
        )
    return jnp.asarray(table.astype(np.int32))
