"""Earlier observations, which a model keeps as a summary that no state enters:

    past[0] = initial_past(),    past[t + 1] = update_past(past[t], y[t], u[t])

One scan finds them all, and `WithPast` holds them as a per-step field. So an engine sees an
ordinary model, and derivatives reach the parameters through the scan.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.constraints import Constraint
from smcjax.core.distribution import as_distribution
from smcjax.core.leaves import Leaf, at_step
from smcjax.core.model import PAST_PAIR, READERS_OF_PAST, Model
from smcjax.core.program import program
from smcjax.core.record import param
from smcjax.core.series import Series
from smcjax.core.tracing import by_shape, zeros
from smcjax.core.types import PyTree, is_float, select, take

_WITHOUT_STEP = {
    "initial_past": (),
    "default_method": (),
    "starting_points": ("y", "inputs"),
    "m_step": ("statistics", "fixed"),
}


@dataclasses.dataclass(frozen=True)
class _Anything(Constraint):
    """A past may keep the NaN of a gap, for the methods that read it to handle."""

    def holds(self, value: Any, xp: ModuleType) -> Any:
        return xp.asarray(True)


class WithPast(Model):
    """A model with the past of each step, which it gives to every method that asks for it."""

    _model: Any
    past: PyTree = param(constraint=_Anything(), per_step=True)

    @staticmethod
    def of(model: Model, past: PyTree) -> Model:
        return WithPast._unflatten((), (model, past)) if has_past(model) else model

    def initial(self, u: PyTree) -> Any:
        return self.__getattr__("initial")(u)

    def transition(self, x: PyTree, u: PyTree) -> Any:
        return self.__getattr__("transition")(x, u)

    def observation(self, x: PyTree, u: PyTree) -> Any:
        return self.__getattr__("observation")(x, u)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_model":
            raise AttributeError(name)
        found, reads = getattr(self._model, name), name in _readers(type(self._model))
        return functools.partial(found, past=self.past) if reads else found


def has_past(model: Model) -> bool:
    """Whether the model keeps a past, and has not yet been given it."""
    return callable(getattr(type(model), "update_past", None))


def is_past(leaf: Leaf) -> bool:
    """Such a leaf is not fitted, but moves with those that are."""
    return isinstance(leaf.constraint, _Anything)


def with_past(model: Model, series: Series) -> Model:
    """The model as an engine sees it on one series."""
    return WithPast.of(model, _pasts(model, series)) if has_past(model) else model


def given_past(member: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """An engine's `member(model, series, ...)`, with the past found once and not at each step."""
    return lambda model, series, *rest: member(with_past(model, series), series, *rest)


def first_past(model: Any) -> PyTree:
    """From a model at its first step."""
    return _as_arrays(model.initial_past())


def next_past(model: Any, past: PyTree, y: PyTree, u: PyTree) -> PyTree:
    """From a model at the step of `y`, which it sees as floats. `None` if it keeps no past."""
    if not has_past(model):
        return None
    new = _as_arrays(model.update_past(past, jax.tree.map(lambda a: jnp.asarray(a, float), y), u))
    if describe_past(new) != describe_past(past):
        raise ValueError(
            f"{type(model).__name__}.initial_past gives {describe_past(past)}, but update_past "
            f"gives {describe_past(new)}. Give both the same structure, shapes and types: for "
            f"example, start from 0.0 and not 0, or from jnp.zeros(2) for two numbers."
        )
    return new


def with_stand_in(model: Model, t: Array, u: PyTree) -> Model:
    """For a model at one step of no series, which is only traced: after step 0 its past is NaN."""
    return WithPast.of(model, _stand_in(model, t, u)) if has_past(model) else model


def describe_past(past: PyTree) -> str:
    kinds = jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", past)
    return "nothing" if past is None else str(kinds).replace("'", "")


def check_past(model: Model) -> None:
    """Raise if the model has half of the pair, or a method that asks for a past in vain."""
    _readers(type(model))


@program
def _pasts(model: Model, series: Series) -> PyTree:
    """With time first. The padding repeats the last real row, as it does for inputs."""

    def advance(past: PyTree, t: Array) -> tuple[PyTree, PyTree]:
        is_needed = (t + 1 < series.num_steps) & series.is_real(t + 1)
        t = jnp.where(is_needed, t, 0)  # a mask would not keep a NaN from the gradient
        y, u = take((series.y, series.inputs), t)
        return select(is_needed, next_past(at_step(model, t), past, y, u), past), past

    return jax.lax.scan(advance, first_past(at_step(model, 0)), jnp.arange(series.num_steps))[1]


@program
def _stand_in(model: Model, t: Array, u: PyTree) -> PyTree:
    """The loop shows tracing every parameter and input that a true past may depend on."""
    first, y = first_past(model), zeros(_observation_shape(model, u))
    later = jax.lax.fori_loop(0, 2, lambda _, past: next_past(model, past, y, u), first)
    return select(t == 0, first, jax.tree.map(lambda a: a + np.nan if is_float(a) else a, later))


@by_shape
def _observation_shape(model: Model, u: PyTree) -> PyTree:
    model, key = WithPast.of(model, first_past(model)), jax.random.key(0)
    x = as_distribution(model.initial(u), "initial").sample(key)
    return jax.eval_shape(as_distribution(model.observation(x, u), "observation").sample, key)


def _as_arrays(past: PyTree) -> PyTree:
    """In the working precision, and strongly typed, as the carry of a loop must be."""

    def convert(leaf: Any) -> Array:
        array = jnp.asarray(leaf)
        return array.astype(float if is_float(array) else bool if array.dtype == bool else int)

    return jax.tree.map(convert, past)


def _find_readers(cls: type) -> frozenset[str]:
    """The methods that are given the past. Without the pair, a state may have that name."""
    owner, defined = (
        cls.__name__,
        [name for name in PAST_PAIR if callable(getattr(cls, name, None))],
    )
    if len(defined) == 1:
        (missing,) = PAST_PAIR.keys() - defined
        raise TypeError(
            f"{owner} has {defined[0]}, but no method `{PAST_PAIR[missing]}`. Define both."
        )
    if defined and not _takes(_signature(cls, "update_past"), 3):
        raise TypeError(
            f"{owner}.update_past has other arguments. Write `{PAST_PAIR[defined[1]]}`."
        )
    found = set()
    for name, usual in (READERS_OF_PAST | _WITHOUT_STEP).items():
        signature, plain = _signature(cls, name), ", ".join(("self", *usual))
        if "past" not in signature.parameters or (not defined and _takes(signature, len(usual))):
            continue
        if name in _WITHOUT_STEP:
            raise TypeError(f"{owner}.{name} can be given no past. Write `{name}({plain})`.")
        if not defined:
            raise TypeError(
                f"{owner}.{name} has a parameter `past`, but the model keeps none. Define "
                f"`{'` and `'.join(PAST_PAIR.values())}`."
            )
        if not _takes(signature, len(usual), past=None):
            raise TypeError(
                f"{owner}.{name} must take `past` after its usual arguments. "
                f"Write `{name}({plain}, past)`."
            )
        found.add(name)
    return frozenset(found)


_readers: Callable[[Any], frozenset[str]] = functools.lru_cache(maxsize=1024)(_find_readers)


def _signature(cls: type, name: str) -> inspect.Signature:
    """Without `self`, and empty if there is no such method."""
    if not callable(getattr(cls, name, None)):
        return inspect.Signature()
    return inspect.signature(getattr(object.__new__(cls), name))


def _takes(signature: inspect.Signature, count: int, **named: Any) -> bool:
    try:
        signature.bind(*count * [None], **named)
    except TypeError:
        return False
    return True
