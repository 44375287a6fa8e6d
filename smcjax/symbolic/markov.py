"""Markov models of fixed and variable order, as prediction suffix trees.

The state is the latest symbols, newest first, with -1 where there is none yet. The prediction is
that of the longest context in the tree that the history ends with.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.checks import check_count
from smcjax.core.record import static
from smcjax.symbolic.checks import as_training, check_positive
from smcjax.symbolic.predictor import Counting
from smcjax.symbolic.suffix_tree import Tree, full_tree, grown_tree


class _SuffixTreeModel(Counting):
    num_symbols: int = static()
    max_bytes: int = static(2**30)
    _children: Any = None
    _depth: int = static(0)

    @property
    def contexts(self) -> list[tuple[int, ...]]:
        """The context of each row of `counts`, oldest symbol first. The first is empty."""
        contexts: list[tuple[int, ...]] = [()] * self.num_contexts
        children = np.asarray(self._children)
        for parent, symbol in np.argwhere(children).tolist():
            contexts[children[parent, symbol]] = (symbol, *contexts[parent])
        return contexts

    def initial_state(self) -> Array:
        self._fitted_counts()
        return jnp.full(self._depth, -1, jnp.int32)

    def update(self, state: Array, symbol: Array) -> Array:
        return jnp.concatenate([jnp.asarray(symbol, state.dtype)[None], state])[:-1]

    def _context(self, state: Array) -> Array:
        def descend(walk: tuple[Array, Array], symbol: Array) -> tuple[tuple[Array, Array], None]:
            context, matching = walk
            child = self._children[context, symbol]
            matching &= (symbol >= 0) & (child > 0)
            return (jnp.where(matching, child, context), matching), None

        return jax.lax.scan(descend, (jnp.int32(0), jnp.bool_(True)), state)[0][0]

    def _counts_shape(self) -> tuple[int, ...]:
        return np.shape(self._children)

    def _holding(self, tree: Tree) -> Self:
        children, depth = jnp.asarray(tree.children()), int(tree.depth[-1])
        return self.replace(counts=tree.counts, _children=children, _depth=depth)

    def _normalize(self) -> None:
        super()._normalize()
        check_count("num_symbols", self.num_symbols, least=2)
        check_count("max_bytes", self.max_bytes)


class Markov(_SuffixTreeModel):
    """A Markov model that stores only the contexts that occur, and their suffixes.

    An unseen context backs off to its longest seen suffix.

    Attributes:
        order: the length of a context.
        max_bytes: `fit` raises, early, if the tables would be larger than this.
    """

    order: int = static()

    def fit(self, symbols: Any, *, key: Array | None = None) -> Self:
        """A copy with the counts of this sequence. It needs no key."""
        symbols = as_training(symbols, self.num_symbols)
        return self._holding(full_tree(symbols, self.num_symbols, self.order, self.max_bytes))

    def _normalize(self) -> None:
        super()._normalize()
        check_count("order", self.order, least=0)


class VariableMarkov(_SuffixTreeModel):
    """A Markov model whose contexts are long only where that changes the prediction.

    The gain of a context w is P(w) KL(P(· | w) ‖ P(· | w without its oldest symbol)), in training
    frequencies and to the base `num_symbols`. Contexts of every length are added in order of
    gain, each with its suffixes. Give `threshold`, `max_contexts` or both.

    Attributes:
        threshold: only a context with a larger gain is a candidate.
        max_contexts: the most contexts in the tree, suffixes and the empty one included.
        max_depth: the length of the longest candidate.
        max_bytes: `fit` raises if the tables of candidates would be larger than this.
    """

    threshold: float | None = static(None)
    max_contexts: int | None = static(None)
    max_depth: int = static(32)

    def fit(self, symbols: Any, *, key: Array | None = None) -> Self:
        """A copy with a tree grown on this sequence. It needs no key."""
        symbols = as_training(symbols, self.num_symbols)
        limits = self.max_depth, self.threshold or 0.0, self.max_contexts, self.max_bytes
        return self._holding(grown_tree(symbols, self.num_symbols, *limits))

    def _normalize(self) -> None:
        super()._normalize()
        check_count("max_depth", self.max_depth, least=0)
        if self.threshold is None and self.max_contexts is None:
            raise TypeError(
                "VariableMarkov needs a limit to its growth. Pass max_contexts=..., "
                "threshold=... or both."
            )
        if self.threshold is not None:
            check_positive("threshold", self.threshold, or_zero=True)
        if self.max_contexts is not None:
            check_count("max_contexts", self.max_contexts)
