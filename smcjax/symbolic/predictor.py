"""The interface of every predictor of symbols.

A state is a deterministic summary of the symbols so far, and predicts the next one:

    x[t] = update(x[t - 1], s[t]),    log p(s[t + 1] | s[0], ..., s[t]) = readout(x[t]).
"""

import functools
import math
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.checks import check_count, check_key
from smcjax.core.record import Record, static
from smcjax.core.types import append, blank_unless, is_concrete, select
from smcjax.symbolic.checks import PADDING, as_symbols, check_positive


class Predictor(Record):
    """A frozen dataclass and a pytree that predicts the symbols 0, ..., `num_symbols` - 1.

    A subclass supplies `num_symbols`, `initial_state`, `update`, `readout` and `fit`. The other
    methods work under `jit` and `vmap`, where an unknown symbol gives NaN (-1 for integers) from
    its step on. Their `past` is a sequence that is read first, to set the state.
    """

    if TYPE_CHECKING:

        @property
        def num_symbols(self) -> int: ...

    def initial_state(self) -> Array:
        """The state before any symbol."""
        raise self._undefined("initial_state(self)")

    def update(self, state: Array, symbol: Array) -> Array:
        """The state after one more symbol."""
        raise self._undefined("update(self, state, symbol)")

    def readout(self, state: Array) -> Array:
        """`(num_symbols,)` the natural log-probabilities of the next symbol."""
        raise self._undefined("readout(self, state)")

    def fit(self, symbols: Any, *, key: Array | None = None) -> Self:
        """A copy that is fitted to one sequence."""
        raise self._undefined("fit(self, symbols, *, key=None)")

    def states(self, symbols: Any, *, past: Any = None) -> Array:
        """`(T, ...)`; row t is the state after `symbols[t]`."""
        return _states(self, as_symbols(symbols, self.num_symbols), self._as_past(past))

    def predict(self, symbols: Any, *, past: Any = None) -> Array:
        """`(T, num_symbols)`; row t holds the probabilities of the symbol after `symbols[t]`."""
        return _predict(self, as_symbols(symbols, self.num_symbols), self._as_past(past))

    def score(self, symbols: Any, *, past: Any = None) -> Array:
        """NNL: the mean of -log p(symbol | all before it), to the base `num_symbols`.

        It is 0 for certain and right predictions, and 1 for uniform ones.
        """
        if self.num_symbols < 2:
            raise ValueError("NNL is undefined for one symbol. Use an alphabet of two or more.")
        return _score(self, as_symbols(symbols, self.num_symbols), self._as_past(past))

    def sample(self, num_steps: int, *, key: Array | None = None, past: Any = None) -> Array:
        """`(num_steps,)` symbols, each drawn from the prediction after those before it."""
        key = check_key(key, "sample draws random numbers")
        return _sample(self, key, self._as_past(past), check_count("num_steps", num_steps))

    def _as_past(self, past: Any) -> Any:
        return as_symbols([] if past is None else past, self.num_symbols, "past", least=0)

    def _undefined(self, signature: str) -> TypeError:
        return TypeError(f"{type(self).__name__} needs a method `{signature}`. Define it.")


class Counting(Predictor):
    """A predictor that sorts its states into contexts, and counts the next symbol in each.

    Attributes:
        pseudo_count: added to every count. `None` means 1 / `num_symbols`.
        counts: `(num_contexts, num_symbols)`, or `None` before `fit`.
    """

    pseudo_count: float | None = static(None)
    counts: Any = None

    @property
    def num_contexts(self) -> int:
        """The number of next-symbol distributions that the fitted model holds."""
        return self._fitted_counts().shape[-2]

    def readout(self, state: Array) -> Array:
        counts = self._fitted_counts()[self._context(state)].astype(float)
        smoothed = counts + (self.pseudo_count or 1 / self.num_symbols)
        return jnp.log(smoothed) - jnp.log(smoothed.sum())

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. Any change but `pseudo_count` discards the counts."""
        stale = {"counts": None} if changes.keys() - {"pseudo_count"} else {}
        return super().replace(**stale | changes)

    def _context(self, state: Array) -> Array:
        """The row of `counts` that a state belongs to."""
        raise NotImplementedError

    def _counts_shape(self) -> tuple[int, ...]:
        """The shape that the other fields imply for `counts`."""
        raise NotImplementedError

    def _fitted_counts(self) -> Array:
        if self.counts is None:
            name = type(self).__name__
            raise ValueError(f"This {name} is not fitted. Use the model that its fit returns.")
        return self.counts

    def _normalize(self) -> None:
        if self.pseudo_count is not None:
            check_positive("pseudo_count", self.pseudo_count)
        if self.counts is not None:
            counts = vars(self)["counts"] = jnp.asarray(self.counts)
            if counts.shape != self._counts_shape():
                raise ValueError(
                    f"counts has shape {counts.shape}, but needs a row for each context and a "
                    f"column for each symbol. Leave it out, and call fit."
                )
            if is_concrete(counts) and not (np.isfinite(a := np.asarray(counts)) & (a >= 0)).all():
                raise ValueError("counts has negative or non-finite entries. Correct them.")


def count_pairs(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """How often each (row, column) occurs."""
    cells = np.asarray(rows, np.int64) * shape[1] + columns
    return np.bincount(cells, minlength=math.prod(shape)).reshape(shape).astype(np.int32)


def read(model: Predictor, state: Array, symbol: Array) -> Array:
    """`update`, except that `PADDING` changes nothing."""
    return select(symbol == PADDING, state, model.update(state, symbol))


@jax.jit
def trajectory(model: Predictor, symbols: Array) -> Array:
    """`(T + 1, ...)` the initial state, and that after each symbol."""
    last, earlier = jax.lax.scan(
        lambda x, s: (read(model, x, s), x), model.initial_state(), symbols
    )
    return append(earlier, last)


trajectories = jax.jit(jax.vmap(trajectory, (None, 0)))


@jax.jit
def final_states(model: Predictor, strings: Array) -> Array:
    """The state at the end of each row of padded strings."""
    return jax.vmap(lambda string: _after(model, string))(strings)


def _after(model: Predictor, past: Array) -> Array:
    return jax.lax.scan(lambda x, s: (read(model, x, s), None), model.initial_state(), past)[0]


def _blank_from_unknown(rows: Array, symbols: Array, past: Array) -> Array:
    t = jnp.arange(len(symbols))
    known = (t < jnp.where(symbols < 0, t, len(t)).min()) & (past >= 0).all()
    return blank_unless(known, rows)


@jax.jit
def _states(model: Predictor, symbols: Array, past: Array) -> Array:
    states = trajectory(model, jnp.concatenate([past, symbols]))[len(past) + 1 :]
    return _blank_from_unknown(states, symbols, past)


@jax.jit
def _predict(model: Predictor, symbols: Array, past: Array) -> Array:
    def step(state: Array, symbol: Array) -> tuple[Array, Array]:
        state = model.update(state, symbol)
        return state, jnp.exp(model.readout(state))

    return _blank_from_unknown(jax.lax.scan(step, _after(model, past), symbols)[1], symbols, past)


@jax.jit
def _score(model: Predictor, symbols: Array, past: Array) -> Array:
    def step(state: Array, symbol: Array) -> tuple[Array, Array]:
        return model.update(state, symbol), model.readout(state)[symbol]

    _, log_probs = jax.lax.scan(step, _after(model, past), symbols)
    # Multiplying, unlike `where`, makes the gradient NaN as well.
    validity = jnp.where((symbols >= 0).all() & (past >= 0).all(), 1, jnp.nan)
    return -validity * log_probs.mean() / math.log(model.num_symbols)


@functools.partial(jax.jit, static_argnames="num_steps")
def _sample(model: Predictor, key: Array, past: Array, num_steps: int) -> Array:
    def step(state: Array, gumbel: Array) -> tuple[Array, Array]:
        log_probs = model.readout(state)
        symbol = jnp.argmax(log_probs + gumbel).astype(jnp.int32)
        return model.update(state, symbol), jnp.where(jnp.isfinite(log_probs[symbol]), symbol, -1)

    noise = jax.random.gumbel(key, (num_steps, model.num_symbols))
    _, symbols = jax.lax.scan(step, _after(model, past), noise)
    return _blank_from_unknown(symbols, symbols, past)
