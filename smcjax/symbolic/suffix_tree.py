"""Counting contexts on the host, one depth at a time.

A context is the last few symbols before a step. Its parent is its longest proper suffix, which
lacks the oldest symbol, and the root is the empty context. Each depth takes one pass over the
sequence, with no sorting.
"""

import math
from typing import NamedTuple

import numpy as np

from smcjax.symbolic.predictor import count_pairs

_BYTES_PER_CELL = 8  # a count and a link to a child, for each context and symbol


class Tree(NamedTuple):
    """Contexts in order of depth, from the root at 0, which is its own parent."""

    parent: np.ndarray
    oldest: np.ndarray
    depth: np.ndarray
    counts: np.ndarray

    def children(self) -> np.ndarray:
        """`(N, A)` the context that has one more, older symbol, or 0 if there is none."""
        table = np.zeros(self.counts.shape, np.int32)
        table[self.parent[1:], self.oldest[1:]] = np.arange(1, len(table))
        return table

    def subtree(self, kept: np.ndarray) -> "Tree":
        """The contexts in a mask that holds the parent of each of its members."""
        renumbered = np.cumsum(kept) - 1
        return Tree(*(column[kept] for column in self._replace(parent=renumbered[self.parent])))


class _Counter:
    """A tree that is growing, and the steps at which its deepest contexts occur."""

    def __init__(self, symbols: np.ndarray, num_symbols: int, max_bytes: int, setting: str) -> None:
        self.symbols, self.num_symbols = symbols, num_symbols
        self.max_bytes, self.setting = max_bytes, setting
        self.steps, self.context = np.arange(len(symbols)), np.zeros(len(symbols), np.int64)
        root = np.zeros(1, np.int64)
        self.levels = [Tree(root, root, root, count_pairs(self.context, symbols, (1, num_symbols)))]
        self.size = 1

    def deepen(self, extended: np.ndarray | None = None) -> bool:
        """Add the children of the deepest contexts, or of a mask of them. False if none occurs."""
        depth, width = len(self.levels), len(self.levels[-1].counts)
        alive = self.steps >= depth
        if extended is not None:
            alive &= extended[self.context]
        if not alive.any():
            return False
        self.steps = self.steps[alive]
        codes = self.context[alive] * self.num_symbols + self.symbols[self.steps - depth]
        occurs = np.zeros(width * self.num_symbols, bool)
        occurs[codes] = True
        parent, oldest = np.divmod(np.flatnonzero(occurs), self.num_symbols)
        self.check_room(len(parent))
        self.context = np.cumsum(occurs)[codes] - 1
        shape = len(parent), self.num_symbols
        counts = count_pairs(self.context, self.symbols[self.steps], shape)
        self.levels.append(
            Tree(parent + self.size - width, oldest, np.full(len(parent), depth), counts)
        )
        self.size += len(parent)
        return True

    def check_room(self, more: int) -> None:
        needed = (self.size + more) * self.num_symbols * _BYTES_PER_CELL
        if needed > self.max_bytes:
            raise ValueError(
                f"{self.setting} is too large for memory: it needs at least {self.size + more:,} "
                f"contexts and {needed:,} bytes, but max_bytes is {self.max_bytes:,}. Lower it, "
                f"raise max_bytes, or use VariableMarkov with a small max_contexts."
            )

    def tree(self) -> Tree:
        return Tree(*map(np.concatenate, zip(*self.levels, strict=True)))


def full_tree(symbols: np.ndarray, num_symbols: int, order: int, max_bytes: int) -> Tree:
    """Every context of at most `order` symbols that occurs before some symbol."""
    counter = _Counter(symbols, num_symbols, max_bytes, f"order={order}")
    while len(counter.levels) <= order and counter.deepen():
        # A depth has at most one context fewer than the last, so a hopeless order fails early.
        width = len(counter.levels[-1].counts)
        remaining = min(order + 1 - len(counter.levels), width)
        counter.check_room(remaining * width - remaining * (remaining + 1) // 2)
    return counter.tree()


def grown_tree(
    symbols: np.ndarray,
    num_symbols: int,
    max_depth: int,
    threshold: float,
    max_contexts: int | None,
    max_bytes: int,
) -> Tree:
    """The contexts w with the largest P(w) KL(P(· | w) ‖ P(· | parent of w)), and their suffixes.

    A useful context may have a useless parent, so candidates of every depth are ranked together.
    No descendant of w gains more than P(w) times the entropy of P(· | w), so a branch in which
    that is too little is skipped without changing the result.
    """
    counter = _Counter(symbols, num_symbols, max_bytes, f"max_depth={max_depth}")
    cutoff = least = threshold * len(symbols) * math.log(num_symbols)
    gains, best = [np.zeros(1)], np.zeros(0)
    while len(counter.levels) <= max_depth:
        above = counter.levels[-1].counts
        first_above = counter.size - len(above)
        bound = -_log_likelihood(above, above)
        if not counter.deepen((bound > least) & (bound >= cutoff)):
            break
        parent, _, _, counts = counter.levels[-1]
        inherited = above[parent - first_above]
        gains.append(_log_likelihood(counts, counts) - _log_likelihood(counts, inherited))
        if max_contexts is not None:
            best = np.concatenate([best, gains[-1]])
            if len(best) >= max_contexts:
                best = np.partition(best, -max_contexts)[-max_contexts:]
                cutoff = best.min()
    tree, gain = counter.tree(), np.concatenate(gains)
    candidates = np.flatnonzero((gain > least) & (gain >= cutoff))
    ranked = candidates[np.argsort(-gain[candidates], kind="stable")][:max_contexts]
    return tree.subtree(_with_suffixes(ranked, tree.parent, max_contexts or len(gain)))


def _log_likelihood(counts: np.ndarray, under: np.ndarray) -> np.ndarray:
    """For each row, the log-likelihood of `counts` under the frequencies in `under`."""
    rows, columns = np.nonzero(counts)
    log_probs = np.log(under[rows, columns] / under.sum(axis=1)[rows])
    return np.bincount(rows, counts[rows, columns] * log_probs, len(counts))


def _with_suffixes(ranked: np.ndarray, parent: np.ndarray, budget: int) -> np.ndarray:
    """A mask of the root, and of each candidate in turn that fits together with its suffixes."""
    kept, room = np.arange(len(parent)) == 0, budget - 1
    for context in ranked:
        missing = []
        while not kept[context]:
            missing.append(context)
            context = parent[context]
        if len(missing) <= room:
            kept[missing] = True
            room -= len(missing)
    return kept
