"""The sets that parameters live in, and coordinates that cover each set without constraint."""

import dataclasses
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.control import on_host
from smcjax.core.linalg import cholesky, matmul, symmetrize
from smcjax.core.program import program
from smcjax.core.types import is_concrete


class Coordinates(NamedTuple):
    """Free coordinates for one array.

    Attributes:
        free: `(P,)` the coordinates of the current value.
        active: `(P,)` false where a coordinate has no effect, as at a zero probability.
        entry: `(P,)` the flat index of the entry that each coordinate mainly moves.
        rebuild: from coordinates to the whole array.
        log_slopes: `(P,)` of the entries in their coordinates, if each moves only its own.
        of: from another array to its coordinates, if those depend on the current value.
    """

    free: Array
    active: Array
    entry: Array
    rebuild: Callable[[Array], Array]
    log_slopes: Callable[[Array], Array] | None = None
    of: Callable[[Array], Array] | None = None


@dataclasses.dataclass(frozen=True)
class Constraint:
    """The real numbers. A subclass narrows the set entry by entry, or overrides `coordinates`."""

    @property
    def description(self) -> str:
        return "finite"

    @property
    def has_two_ends(self) -> bool:
        """Whether each entry has a finite range."""
        return False

    def holds(self, value: Any, xp: ModuleType) -> Any:
        """Whether the value is in the set, computed with `xp`: NumPy or `jax.numpy`."""
        return xp.isfinite(value).all()

    def check_free(self, name: str, value: Array, held: np.ndarray) -> None:
        """Raise unless the entries outside `held` can be fitted from this value."""

    def count(self, value: np.ndarray, held: np.ndarray) -> int:
        """The number of coordinates that have an effect."""
        return int(np.sum(~held))

    def inside(self, new: Array, old: Array, margin: float) -> Array:
        """`new`, but a relative `margin` short of any edge that `old` is not on."""
        return new

    def to_free(self, value: Array) -> Array:
        return value

    def from_free(self, free: Array) -> Array:
        return free

    def log_slope(self, free: Array) -> Array:
        return jnp.zeros_like(free)

    def _short_of_ends(self, value: Array) -> Array:
        return value

    def coordinates(self, value: Array, held: np.ndarray) -> Coordinates:
        entry = np.flatnonzero(~held)
        current = value.ravel()[entry] if held.any() else value.ravel()
        free = self.to_free(current)
        active = ~jnp.isinf(free)

        def rebuild(free: Array) -> Array:
            moved = jnp.where(active, self._short_of_ends(self.from_free(free)), current)
            whole = jnp.ravel(value).at[entry].set(moved) if held.any() else moved
            return whole.reshape(held.shape)

        free = jnp.where(active, free, 0)
        return Coordinates(free, active, jnp.asarray(entry), rebuild, self.log_slope)


@dataclasses.dataclass(frozen=True)
class Interval(Constraint):
    """The numbers between two ends. If it is `closed`, a value at an end is valid and stays."""

    low: float
    high: float
    closed: bool = False

    @property
    def description(self) -> str:
        if self.high == math.inf and self.low == 0:
            return "zero or positive" if self.closed else "positive"
        return f"{'' if self.closed else 'strictly '}between {self.low:g} and {self.high:g}"

    @property
    def has_two_ends(self) -> bool:
        return math.isfinite(self.high - self.low)

    def holds(self, value: Any, xp: ModuleType) -> Any:
        inside = (value > self.low) & (value < self.high)
        at_end = (value == self.low) | (value == self.high)
        return (xp.isfinite(value) & (inside | (at_end & self.closed))).all()

    def count(self, value: np.ndarray, held: np.ndarray) -> int:
        return np.sum(~held & (value > self.low) & (value < self.high)).item()

    def inside(self, new: Array, old: Array, margin: float) -> Array:
        """The margin is a share of the range, or of one count. Units are otherwise unknown, so it
        is a share of the way that was left, until derivatives would overflow."""
        floats, width = jnp.finfo(new.dtype), self.high - self.low
        for end, inwards in (self.low, 1), (self.high, -1):
            if math.isfinite(end):
                was, now = inwards * (old - end), inwards * (new - end)
                near: Any = margin * (width if math.isfinite(width) else 1 if self.closed else was)
                least = near
                if math.isinf(width) and not self.closed:
                    least = jnp.maximum(near, jnp.minimum(was, floats.tiny**0.25))
                rounding = floats.eps * abs(end)
                is_too_near = (was > 0) & (now >= 0) & (now < near + rounding)
                new = jnp.where(is_too_near, end + inwards * (least + rounding), new)
        return new

    def to_free(self, value: Array) -> Array:
        above = jnp.log(value - self.low) if self.low > -math.inf else jnp.zeros_like(value)
        return above - jnp.log(self.high - value) if self.high < math.inf else above

    def from_free(self, free: Array) -> Array:
        if self.high == math.inf:
            return self.low + jnp.exp(free)
        if self.low == -math.inf:
            return self.high - jnp.exp(-free)
        return self.low + (self.high - self.low) * jax.nn.sigmoid(free)

    def log_slope(self, free: Array) -> Array:
        if not self.has_two_ends:
            return free if self.high == math.inf else -free
        return math.log(self.high - self.low) - jax.nn.softplus(free) - jax.nn.softplus(-free)

    def _short_of_ends(self, value: Array) -> Array:
        """A probability that is rounded to 1 would stay there, as if it had been given so."""
        if not (self.closed and self.has_two_ends):
            return value
        below = np.nextafter(*np.array([self.high, self.low], value.dtype))
        return jnp.where(value > below, value - (self.high - below), value)


@dataclasses.dataclass(frozen=True)
class Simplex(Constraint):
    """Probabilities along the last axis, as log-ratios to each row's largest free entry."""

    @property
    def description(self) -> str:
        return "probabilities that sum to 1 along the last axis"

    @property
    def has_two_ends(self) -> bool:
        return True

    def holds(self, value: Any, xp: ModuleType) -> Any:
        if value.ndim == 0:
            return False
        return xp.all(value >= 0) & xp.all(xp.abs(value.sum(axis=-1) - 1) < 1e-5)

    def count(self, value: np.ndarray, held: np.ndarray) -> int:
        return np.maximum(np.sum(~held & (value > 0), axis=-1) - 1, 0).sum().item()

    def inside(self, new: Array, old: Array, margin: float) -> Array:
        return jnp.where(old > 0, jnp.maximum(new, margin / new.shape[-1]), new)

    def coordinates(self, value: Array, held: np.ndarray) -> Coordinates:
        def picked(array: Array, index: np.ndarray) -> Array:
            return jnp.append(array, False)[index] if held.any() else array.reshape(index.shape)

        # Each row's m free entries go first. Its m - 1 coordinates skip its reference entry.
        size = value.shape[-1]
        columns = np.argsort(held.reshape(-1, size), axis=1, kind="stable")
        order = columns + size * np.arange(len(columns))[:, None]
        probs, moves = picked(value, order), ~held.ravel()[order]
        reference, *tables = _log_ratios(probs, moves, order)
        used, places = np.flatnonzero(moves[:, 1:]), np.cumsum(moves[:, 1:]) - 1

        def rebuild(free: Array) -> Array:
            ratios = picked(free, places.reshape(len(moves), size - 1))
            table = _from_log_ratios(ratios, reference, probs, moves)
            return picked(table, np.argsort(order.ravel()).reshape(value.shape))

        def of(other: Array) -> Array:
            logs = jnp.log(picked(other, order))
            ratios = logs - jnp.take_along_axis(logs, reference, axis=1)
            is_before = np.arange(size - 1) < reference
            return picked(jnp.where(is_before, ratios[:, :-1], ratios[:, 1:]), used)

        free, active, entry = (picked(table, used) for table in tables)
        return Coordinates(free, active, entry, rebuild, of=of)


@dataclasses.dataclass(frozen=True)
class Covariance(Constraint):
    """Positive semidefinite matrices on the last two axes; with fewer axes, variances.

    A free block is L Lᵀ with L = diag(exp s) U and U unit lower triangular. Its coordinates are s
    and the entries of U, so a change of units only shifts s.
    """

    @property
    def description(self) -> str:
        return "a covariance: symmetric, with no negative variance in any direction"

    def holds(self, value: Any, xp: ModuleType) -> Any:
        if value.ndim < 2:
            return nonnegative.holds(value, xp)
        if value.shape[-1] != value.shape[-2]:
            return False
        finite = xp.all(xp.isfinite(value))
        correlation = _correlation(xp.where(finite, value, 0), xp)
        slack = 100 * value.shape[-1] * float(np.finfo(np.float32).eps)
        variances = xp.diagonal(value, axis1=-2, axis2=-1)
        return (
            finite
            & xp.all(variances >= 0)
            & xp.all((variances[..., None] > 0) | (value == 0))
            & xp.all(xp.abs(correlation - xp.swapaxes(correlation, -1, -2)) <= slack)
            & xp.all(xp.linalg.eigvalsh(correlation) >= -slack)
        )

    def check_free(self, name: str, value: Array, held: np.ndarray) -> None:
        singular = (
            f"{name} is singular, so it cannot be fitted from there. Start it positive definite, "
            f"or hold its singular part with `fixed`."
        )
        if value.ndim < 2:
            if is_concrete(value) and np.any(on_host(value)[~held] == 0):
                raise ValueError(singular)
            return
        blocks = free_blocks(held)
        inside = np.zeros(held.size, bool)
        for block in blocks:
            inside[block] = True
        if np.any(inside != ~held.ravel()) or sum(b.size for b in blocks) != inside.sum():
            raise ValueError(
                f"The mask for {name} must leave whole symmetric blocks free. Hold the covariance "
                f"to its diagonal with ~np.eye(n, dtype=bool), or hold whole blocks."
            )
        if not is_concrete(value):
            return
        flat, size = on_host(value).ravel(), value.shape[-1]
        for block in blocks:
            rows = flat.reshape(-1, size)[block[:, 0] // size]
            if np.count_nonzero(rows) > np.count_nonzero(flat[block]):
                raise ValueError(
                    f"{name} has held entries that link a free block to the rest. "
                    f"Set them to 0, or free them too."
                )
            floor = len(block) * np.finfo(flat.dtype).eps
            if np.linalg.eigvalsh(_correlation(flat[block], np))[0] <= floor:
                raise ValueError(singular)

    def count(self, value: np.ndarray, held: np.ndarray) -> int:
        return int(np.sum(~held if value.ndim < 2 else np.tril(~held)))

    def coordinates(self, value: Array, held: np.ndarray) -> Coordinates:
        if value.ndim < 2:
            return nonnegative.coordinates(value, held)
        blocks = free_blocks(held)
        free = [_log_cholesky(value.ravel()[block]) for block in blocks]
        ends = np.cumsum([len(part) for part in free])

        def rebuild(free: Array) -> Array:
            flat = jnp.ravel(value)
            for block, part in zip(blocks, jnp.split(free, ends[:-1]), strict=True):
                flat = flat.at[block].set(_from_log_cholesky(part, len(block)))
            return flat.reshape(value.shape)

        entry = np.concatenate([block[np.tril_indices(len(block))] for block in blocks])
        active = jnp.ones(ends[-1], bool)
        return Coordinates(jnp.concatenate(free), active, jnp.asarray(entry), rebuild)


def free_blocks(held: np.ndarray) -> list[np.ndarray]:
    """For each free block of a covariance mask, the square array of its flat indices."""
    size, blocks = held.shape[-1], []
    for number, moves in enumerate(~held.reshape(-1, size, size)):
        for members in sorted({tuple(np.flatnonzero(row)) for row in moves if row.any()}):
            index = np.array(members)
            blocks.append((number * size + index[:, None]) * size + index)
    return blocks


@program
def _log_ratios(probs: Array, moves: Any, entries: Any) -> tuple[Array, ...]:
    """Each row's reference column. For the others: the log-ratio, whether it moves, the entry."""
    column, alive = np.arange(probs.shape[1]), moves & (probs > 0)
    reference = jnp.argmax(jnp.where(moves, probs, -1), axis=1, keepdims=True)
    logs = jnp.log(jnp.where(alive, probs, 1))
    ratios = alive * (logs - jnp.sum((column == reference) * logs, axis=1, keepdims=True))
    is_before = column[:-1] < reference
    return reference, *(jnp.where(is_before, a[:, :-1], a[:, 1:]) for a in (ratios, alive, entries))


@program
def _from_log_ratios(ratios: Array, reference: Array, probs: Array, moves: Any) -> Array:
    column, alive = np.arange(probs.shape[1]), moves & (probs > 0)
    padded = jax.lax.pad(ratios, jnp.zeros((), ratios.dtype), ((0, 0, 0), (1, 1, 0)))
    logits = jnp.where(column < reference, padded[:, 1:], (column > reference) * padded[:, :-1])
    shares = jax.nn.softmax(logits, where=alive | ~alive.any(axis=1, keepdims=True))
    mass = jnp.where(moves.all(axis=1), 1, jnp.sum(alive * probs, axis=1))
    return jnp.where(alive, mass[:, None] * shares, probs)


def _correlation(cov: Any, xp: ModuleType) -> Any:
    variances = xp.diagonal(cov, axis1=-2, axis2=-1)
    scale = xp.sqrt(xp.where(variances > 0, variances, 1))
    return cov / scale[..., None] / scale[..., None, :]


def _log_cholesky(cov: Array) -> Array:
    factor = cholesky(cov)
    scale = jnp.diag(factor)[:, None]
    packed = jnp.where(np.eye(len(cov), dtype=bool), jnp.log(scale), factor / scale)
    return packed[np.tril_indices(len(cov))]


def _from_log_cholesky(free: Array, size: int) -> Array:
    packed = jnp.zeros((size, size), free.dtype).at[np.tril_indices(size)].set(free)
    factor = jnp.exp(jnp.diag(packed))[:, None] * jnp.where(np.eye(size, dtype=bool), 1, packed)
    return symmetrize(matmul(factor, factor.T))


def interval(low: float, high: float) -> Constraint:
    """The numbers strictly between `low` and `high`. Either end may be infinite."""
    if not low < high:
        raise ValueError(f"interval({low}, {high}) is empty. Give the lower end first.")
    if math.isinf(low) and math.isinf(high):
        return real
    return Interval(float(low), float(high))


real = Constraint()
positive = Interval(0.0, math.inf)
nonnegative = Interval(0.0, math.inf, closed=True)
probability = Interval(0.0, 1.0, closed=True)
simplex = Simplex()
covariance = Covariance()
