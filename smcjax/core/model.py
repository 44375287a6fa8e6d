"""The base class of state-space models."""

import dataclasses
import inspect
import numbers
from typing import Any

import jax
import numpy as np

from smcjax.core import rounding
from smcjax.core.leaves import as_parameter, check_values, is_numeric_list, named_leaves
from smcjax.core.record import Record, Role, role_of
from smcjax.core.types import PyTree, is_concrete

READERS_OF_PAST = {
    "initial": ("u",),
    "transition": ("x", "u"),
    "observation": ("x", "u"),
    "initial_proposal": ("y", "u"),
    "proposal": ("x", "y", "u"),
    "preview": ("y", "inputs"),
    "look_ahead": ("x", "y", "u"),
    "log_transition_bound": ("u",),
    "log_observation_bound": ("y", "u"),
    "initial_statistics": ("x", "u"),
    "transition_statistics": ("previous", "x", "u"),
    "observation_statistics": ("x", "y", "u"),
}
"""The methods that may have a parameter `past`, with the arguments that come before it."""
PAST_PAIR = {"initial_past": "initial_past(self)", "update_past": "update_past(self, past, y, u)"}
_METHODS = frozenset(
    {*READERS_OF_PAST, *PAST_PAIR, "replace", "default_method", "starting_points", "m_step"}
)


class Model(Record):
    """A state-space model: annotated fields for its parameters, and three methods.

    Each method is written for one state at one step, and returns a distribution. `u` is that
    step's row of `inputs`, or `None`. A subclass is a frozen dataclass with keyword-only fields,
    and a pytree. `docs/models.md` describes the optional methods, and `docs/past.md` how to read
    earlier observations.
    """

    def initial(self, u: PyTree) -> Any:
        """The distribution of the state of the first observation."""
        raise self._undefined("initial(self, u)")

    def transition(self, x: PyTree, u: PyTree) -> Any:
        """The distribution of a state, given the one before it."""
        raise self._undefined("transition(self, x, u)")

    def observation(self, x: PyTree, u: PyTree) -> Any:
        """The distribution of an observation, given its state."""
        raise self._undefined("observation(self, x, u)")

    def default_method(self) -> Any:
        """The `method` to use when none is given. `None` means particles."""
        return None

    def __init_subclass__(cls) -> None:
        annotations = inspect.get_annotations(cls)
        for name, value in vars(cls).items():
            if name not in annotations and not name.startswith("_") and _is_parameter(value):
                raise TypeError(
                    f"{cls.__name__}.{name} has no annotation, so it would not be a field. "
                    f"Write `{name}: float = ...`."
                )
        for name in annotations.keys() & _METHODS:
            raise TypeError(
                f"{cls.__name__} has a field named {name!r}, which is the name of a model's "
                f"method. Rename the field, to {name}_value for example."
            )
        super().__init_subclass__()
        for field in dataclasses.fields(cls):
            role = role_of(field)
            if field.type in (int, "int") and not (role.static or role.fixed or role.per_step):
                raise TypeError(
                    f"{cls.__name__}.{field.name} is an int, but would be fitted as a real number. "
                    f"Annotate it as float, or declare it with smc.static(...)."
                )

    def _finish(self) -> None:
        given = {name: vars(self)[name] for name in self._dynamic}
        super()._finish()
        for name, value in given.items():
            role = role_of(self.__dataclass_fields__[name])
            _check_rounding(f"{type(self).__name__}.{name}", value, role)

    def _normalize(self) -> None:
        owner, values = type(self).__name__, vars(self)
        for name in self._dynamic:
            values[name] = as_parameter(f"{owner}.{name}", values[name])
        for name in self._static:
            try:
                hash(values[name])
            except TypeError:
                raise TypeError(
                    f"{owner}.{name} is static, but a {type(values[name]).__name__} is not "
                    f"hashable. Use a tuple, or declare an array with smc.param(..., fixed=True)."
                ) from None
        for leaf in named_leaves(self):
            if leaf.per_step and leaf.value.ndim == 0:
                raise ValueError(
                    f"{owner}.{leaf.name} is per step, but is a scalar. Give it a row a step."
                )
        check_values(self)

    def _inert(self) -> dict[str, np.ndarray]:
        """Masks of the entries that have no effect, and so are never fitted."""
        return {}

    def _num_given(self) -> int:
        """How many values of each series the likelihood is conditional on."""
        return 0

    def _undefined(self, signature: str) -> TypeError:
        return TypeError(f"{type(self).__name__} needs a method `{signature}`. Define it.")


def _check_rounding(name: str, given: PyTree, role: Role) -> None:
    """Raise if a field that holds data, such as timestamps, has been rounded out of shape."""
    rank = 0 if role.fixed or role.per_step else role.step_rank
    for leaf in jax.tree.leaves(given, is_numeric_list) if rank is not None else ():
        if not isinstance(leaf, jax.Array) and is_concrete(leaf) and np.ndim(leaf) > (rank or 0):
            array = np.asarray(leaf).astype(float)
            if rounding.spoilt(array).any():
                rounding.refuse(name, array)


def _is_parameter(value: Any) -> bool:
    kinds = (numbers.Number, np.ndarray, jax.Array, dataclasses.Field, Record)
    return isinstance(value, kinds) or (is_numeric_list(value) and len(value) > 0)
