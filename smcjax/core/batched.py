"""`vmap` for NumPy: the host's code for one series, run on many at once with nothing compiled.

A `Batched` looks like one series' array, and holds that of each series in a batch. Code that needs
a plain value, as for an `if`, gets it only if all the series agree. Otherwise `by_agreement`
divides them, and runs the code again on each part. So no series ever affects another.

Inside `only`, every `Batched` shows just the series that are wanted, even one from outside. That is
how a branch or a loop pays only for the series that take it.
"""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from smcjax.core.types import PyTree

Result = TypeVar("Result")

_FEWEST = 4  # series that are faster together than in turn
_members: contextvars.ContextVar[Any] = contextvars.ContextVar("members", default=None)
RULES: dict[Callable[..., Any], Callable[..., Any]] = {}
"""The batched form of NumPy's functions. Any other asks for plain values."""


class DisagreementError(Exception):
    """A plain value was needed, and `rows` has one for each series."""

    def __init__(self, rows: np.ndarray) -> None:
        super().__init__("The series of a batch differ where the code needs one value for all.")
        self.rows = rows


class Batched(NDArrayOperatorsMixin):
    """Made from `rows`, which have the current series on their first axis."""

    __slots__ = "_members", "_narrowed", "_rows", "dtype", "ndim", "shape"

    def __init__(self, rows: np.ndarray) -> None:
        self._rows, self._members = rows, _members.get()
        self._narrowed: tuple[Any, Any] = None, None
        self.shape, self.ndim, self.dtype = rows.shape[1:], rows.ndim - 1, rows.dtype

    @property
    def rows(self) -> np.ndarray:
        members = _members.get()
        if members is self._members:
            return self._rows
        if members is not self._narrowed[0]:
            self._narrowed = members, self._rows[_places(members, self._members)]
        return self._narrowed[1]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        rows = self.rows
        if not np.array_equal(rows[1:], rows[:-1], equal_nan=rows.dtype.kind == "f"):
            raise DisagreementError(rows)
        return np.array(rows[0], dtype)

    def __bool__(self) -> bool:
        return bool(np.asarray(self != 0))

    def __index__(self) -> int:
        return np.asarray(self).__index__()

    def __int__(self) -> int:
        return self.astype(int).__index__()

    def __float__(self) -> float:
        return float(np.asarray(self))

    def __format__(self, spec: str) -> str:
        return format(np.asarray(self), spec)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Batched"]:
        return map(Batched, self.rows.swapaxes(0, 1))

    def __getitem__(self, index: Any) -> "Batched":
        if isinstance(index, Batched) and index.dtype.kind == "i":
            rows, chosen = self.rows, index.rows
            return Batched(rows[np.arange(len(rows)).reshape(-1, *(1,) * index.ndim), chosen])
        index = index if isinstance(index, tuple) else (index,)
        if _BASIC.issuperset(map(type, index)):
            return Batched(self.rows[:, *index])
        return rearranged(lambda a: a[_plain(index)], self)

    def __setitem__(self, index: Any, value: Any) -> None:
        index = index if isinstance(index, tuple) else (index,)
        if not _BASIC.issuperset(map(type, index)) or self.rows is not self._rows:
            raise _one_at_a_time()
        target = self._rows[:, *index]
        target[...] = aligned(value, target.ndim - 1)
        self._narrowed = None, None

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        out = options.pop("out", inputs)  # as in JAX, `a += b` makes a new array
        if out[0] is not inputs[0] or "where" in options:
            raise _one_at_a_time()
        if ufunc.signature is None and method == "__call__":
            result = ufunc(*broadcastable(inputs), **options)
            return Batched(result) if ufunc.nout == 1 else tuple(map(Batched, result))
        function = ufunc if method == "__call__" else getattr(ufunc, method)
        return self.__array_function__(function, (), inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if "out" in options or "where" in options:
            raise _one_at_a_time()
        if rule := RULES.get(function):
            return rule(*args, **options)
        result = function(*_plain(args), **_plain(options))
        if result is None and isinstance(args[0], Batched):  # it has changed only a copy
            raise _one_at_a_time()
        return result

    def __getattr__(self, name: str) -> Any:
        """A method such as `sum` is NumPy's function of that name. `sort` would be in place."""
        if name.startswith("_") or name == "sort" or getattr(np, name, None) not in RULES:
            raise AttributeError(f"Batched has no attribute {name!r}.")
        return functools.partial(RULES[getattr(np, name)], self)

    def reshape(self, *shape: Any) -> "Batched":
        like = np.empty(self.shape, "V0").reshape(*shape)
        return Batched(self.rows.reshape(size(), *like.shape))

    def item(self) -> "Batched":
        return self.reshape(())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def T(self) -> "Batched":
        return self.transpose()

    @property
    def mT(self) -> "Batched":
        return Batched(self.rows.mT)


_BASIC, _LISTS = {int, slice, type(None), type(...)}, {list, tuple, range}


def takes_batches(function: Result) -> Result:
    """Mark a function that finds a start, so that a batch can find many at once."""
    function.takes_batches = True  # type: ignore[attr-defined]
    return function


def is_batched(tree: PyTree) -> bool:
    return _members.get() is not None and Batched in map(type, jax.tree_util.tree_leaves(tree))


def size() -> int:
    """The number of series that are current; 0 outside a batch."""
    members = _members.get()
    return 0 if members is None else len(members)


def members() -> np.ndarray:
    """The places of the current series in the whole batch."""
    return _members.get()


def rows_of(value: Any) -> np.ndarray:
    """A row for each current series, of a value that may be common to them."""
    if isinstance(value, Batched):
        return value.rows
    return np.broadcast_to(value, (size(), *np.shape(value)))


def aligned(value: Any, ndim: int) -> Any:
    """What broadcasts against rows that have `ndim` axes each."""
    if not isinstance(value, Batched):
        return value
    return value.rows if value.ndim == ndim else value.rows[:, *(None,) * (ndim - value.ndim)]


def broadcastable(values: Sequence[Any]) -> list[Any]:
    """All of them `aligned`. A list has axes too, none of which may meet that of the series."""
    ndim = max(np.ndim(a) if type(a) in _LISTS else getattr(a, "ndim", 0) for a in values)
    return [aligned(a, ndim) for a in values]


def rearranged(function: Callable[[PyTree], PyTree], arrays: PyTree) -> PyTree:
    """For a function that only moves entries about. It is shown their numbers."""
    leaves, structure = jax.tree.flatten(arrays)
    flat = [rows_of(a).reshape(size(), np.size(a)) for a in leaves]
    ends = np.cumsum([a.shape[1] for a in flat])
    numbers = np.split(np.arange(ends[-1]), ends[:-1])
    pairs = zip(numbers, leaves, strict=True)
    shown = jax.tree.unflatten(structure, [n.reshape(np.shape(a)) for n, a in pairs])
    table = flat[0] if len(flat) == 1 else np.concatenate(flat, axis=1)
    return jax.tree.map(lambda places: Batched(table.take(places, axis=1)), function(shown))


@contextlib.contextmanager
def batch(count: int) -> Iterator[None]:
    """Begin a batch of so many series or, with 0, leave any that is current."""
    with _among(np.arange(count) if count else None):
        yield


def only(wanted: np.ndarray) -> contextlib.AbstractContextManager[None]:
    """Narrow the current series, by a mask or by rising indices."""
    kept = members()[wanted]
    return _among(kept if len(kept) < size() else members())


def merged(parts: Sequence[tuple[np.ndarray, PyTree]]) -> PyTree:
    """One pytree for the current series, from one for each set of `members` among them."""
    if len(parts) == 1:
        return parts[0][1]
    places = [members().searchsorted(own) for own, _ in parts]

    def merge(*leaves: Any) -> Any:
        if all(leaf is leaves[0] for leaf in leaves):
            return leaves[0]
        pieces = [_rows_among(own, leaf) for (own, _), leaf in zip(parts, leaves, strict=True)]
        rows = np.empty((size(), *np.shape(leaves[0])), np.result_type(*pieces))
        for place, piece in zip(places, pieces, strict=True):
            rows[place] = piece
        return Batched(rows)

    return jax.tree.map(merge, *(tree for _, tree in parts))


def where(condition: Batched, if_true: PyTree, if_false: PyTree) -> PyTree:
    flags = condition.rows
    if (count := np.count_nonzero(flags)) in (0, len(flags)):
        return if_true if count else if_false

    def choose(a: Any, b: Any) -> Any:
        return a if a is b else np.where(condition, a, b)

    return jax.tree.map(choose, if_true, if_false)


def cond(flag: Batched, if_true: Callable[[], PyTree], if_false: Callable[[], PyTree]) -> PyTree:
    parts, flags = [], flag.rows.astype(bool)
    for wanted, branch in (flags, if_true), (~flags, if_false):
        if wanted.any():
            with only(wanted):
                parts.append((members(), branch()))
    return merged(parts)


def while_loop(goes_on: Callable[..., Any], advance: Callable[..., Any], carry: PyTree) -> PyTree:
    parts, running = [], members()
    while len(running):
        with _among(running):
            flags = rows_of(goes_on(carry)).astype(bool)
        if not flags.all():
            parts.append((running[~flags], carry))
            running = running[flags]
        if len(running):
            with _among(running):
                carry = advance(plain_if_alone(carry))
    return merged(parts)


def by_agreement(
    function: Callable[..., Result], *args: PyTree, otherwise: Any = ()
) -> list[tuple[np.ndarray, Any]]:
    """The function's result for each set of series that agree in all the plain values it needs.

    A set is given by its indices among the current series. Where there are only a few, or the
    function fails, each series has it alone, with plain arrays. An error there is a true one, and
    gives `None` if it is of the kind `otherwise`.
    """
    results: list[tuple[np.ndarray, Any]] = []
    sets = [np.arange(size())]
    while sets:
        places = sets.pop()
        if len(places) >= _FEWEST:
            try:
                with only(places):
                    results.append((places, function(*args)))
                continue
            except Exception as error:
                rows = error.rows if isinstance(error, DisagreementError) else places[:0]
                if len(rows) == len(places) and len(parts := _by_value(places, rows)) > 1:
                    sets += parts
                    continue
        for place in places:
            own, result = row(args, place), None
            with batch(0), contextlib.suppress(otherwise):
                result = function(*own)
            results.append((place[None], result))
    return results


def _by_value(places: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    table = np.ascontiguousarray(rows).reshape(len(places), -1)
    _, kinds = np.unique(table.view(f"V{table[0].nbytes}").ravel(), return_inverse=True)
    return np.split(places[np.argsort(kinds, kind="stable")], np.cumsum(np.bincount(kinds))[:-1])


def row(tree: PyTree, index: Any) -> PyTree:
    """The plain arrays of one current series."""
    return jax.tree.map(lambda a: a.rows[index] if isinstance(a, Batched) else a, tree)


def plain_if_alone(tree: PyTree) -> PyTree:
    """The last series of a loop runs several times faster on its own arrays."""
    return row(tree, 0) if size() == 1 else tree


def stacked(trees: Sequence[PyTree]) -> PyTree:
    """From a pytree of plain arrays for each current series."""
    return jax.tree.map(lambda *leaves: Batched(np.array(list(map(np.asarray, leaves)))), *trees)


@contextlib.contextmanager
def _among(members: np.ndarray | None) -> Iterator[None]:
    token = _members.set(members)
    try:
        yield
    finally:
        _members.reset(token)


def _rows_among(members: np.ndarray, leaf: Any) -> np.ndarray:
    if not isinstance(leaf, Batched):
        return np.asarray(leaf)
    own = leaf._members
    return leaf._rows if own is members else leaf._rows[_places(members, own)]


def _places(wanted: np.ndarray, own: np.ndarray) -> np.ndarray:
    places = own.searchsorted(wanted)
    if (own.take(places, mode="clip") != wanted).any():
        raise RuntimeError("A Batched is used for series that it lacks. Use `merged` to widen it.")
    return places


def _one_at_a_time() -> DisagreementError:
    return DisagreementError(np.arange(size()))


def _plain(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, Batched) else a, tree)
