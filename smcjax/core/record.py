"""Frozen dataclasses that are pytrees: the base of models, distributions and results."""

import copy
import dataclasses
import difflib
import functools
import inspect
from collections.abc import Iterable
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import numpy as np

from smcjax.core.constraints import Constraint, real
from smcjax.core.types import is_concrete

_REQUIRED: Any = dataclasses.MISSING


@dataclasses.dataclass(frozen=True)
class Role:
    """What a field is for.

    Attributes:
        step_rank: if set, an array with more axes than this is per step.
    """

    constraint: Constraint = real
    static: bool = False
    fixed: bool = False
    per_step: bool = False
    step_rank: int | None = None


def declare(default: Any = _REQUIRED, *, role: Role) -> Any:
    """A dataclass field with this role, whose default may be an array or a list."""
    if default is not _REQUIRED and type(default).__hash__ is None:
        fresh = functools.partial(copy.copy, default)
        return dataclasses.field(default_factory=fresh, metadata={"role": role})
    return dataclasses.field(default=default, metadata={"role": role})


def param(
    default: Any = _REQUIRED,
    constraint: Constraint = real,
    *,
    fixed: bool = False,
    per_step: bool = False,
) -> Any:
    """Declare a numeric field of a model.

    Args:
        default: its value when none is given. Without one, the field is required.
        constraint: `positive`, `interval(a, b)`, `simplex` or `covariance`.
        fixed: a known constant, which is never fitted.
        per_step: it has a leading time axis, and the methods see one row. It is never fitted.
    """
    if isinstance(default, Constraint):
        raise TypeError(
            "param takes the default first: write param(1.0, smc.positive), or "
            "param(constraint=smc.positive) for a field without a default."
        )
    if not isinstance(constraint, Constraint):
        raise TypeError(
            f"{constraint!r} is not a constraint. Use smc.positive, smc.interval(a, b), "
            f"smc.simplex or smc.covariance."
        )
    return declare(default, role=Role(constraint, fixed=fixed, per_step=per_step))


def static(default: Any = _REQUIRED) -> Any:
    """Declare configuration: a hashable value that is never traced or fitted."""
    return declare(default, role=Role(static=True))


def role_of(field: dataclasses.Field[Any]) -> Role:
    return field.metadata.get("role", Role())


def suggest(name: str, known: Iterable[str]) -> str:
    """The second half of an error about an unknown name."""
    known = list(known)
    close = difflib.get_close_matches(name, known, n=1)
    return (f"Did you mean {close[0]!r}? " if close else "") + f"The names are: {', '.join(known)}."


@dataclass_transform(kw_only_default=True, frozen_default=True)
class Record:
    """A subclass is a frozen dataclass, and a pytree of its fields that are not `static`.

    Construction calls `_normalize` and then any `__post_init__`. Unflattening calls neither.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    _dynamic: ClassVar[tuple[str, ...]]
    _static: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls, kw_only: bool = True) -> None:
        inherited = getattr(cls, "__dataclass_fields__", {})
        for name, annotation in inspect.get_annotations(cls).items():
            default = vars(cls).get(name, _REQUIRED)
            if not isinstance(default, dataclasses.Field) and "ClassVar" not in str(annotation):
                role = role_of(inherited[name]) if name in inherited else Role()
                setattr(cls, name, declare(default, role=role))
        own_init = "__init__" in vars(cls)
        dataclasses.dataclass(cls, init=False, frozen=True, kw_only=kw_only, eq=False, repr=False)  # type: ignore[call-overload]
        fields = dataclasses.fields(cls)
        cls._dynamic = tuple(f.name for f in fields if not role_of(f).static)
        cls._static = tuple(f.name for f in fields if role_of(f).static)
        cls.__signature__ = None if own_init else _signature(fields)  # type: ignore[attr-defined]
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )

    def __init__(self, *args: Any, **values: Any) -> None:
        name, fields = type(self).__name__, dataclasses.fields(self)
        positional = [f.name for f in fields if not f.kw_only]
        if len(args) > len(positional) or values.keys() & positional[: len(args)]:
            names = ", ".join(f"{f.name}=..." for f in fields)
            raise TypeError(f"{name} got too many positional arguments. Write {name}({names}).")
        values.update(zip(positional, args, strict=False))
        self._reject_unknown(values)
        for field in fields:
            if field.name in values:
                continue
            if field.default_factory is not dataclasses.MISSING:
                values[field.name] = field.default_factory()
            elif field.default is not dataclasses.MISSING:
                values[field.name] = field.default
            else:
                raise TypeError(f"{name} has no default for {field.name}. Pass {field.name}=...")
        vars(self).update(values)
        self._finish()

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, converted and checked as on construction."""
        self._reject_unknown(changes)
        new = self._unflatten(*reversed(self._flatten()))
        vars(new).update(changes)
        new._finish()
        return new

    def __repr__(self) -> str:
        shown = (f.name for f in dataclasses.fields(self) if not f.name.startswith("_"))
        values = ", ".join(f"{name}={_brief(getattr(self, name))}" for name in shown)
        return f"{type(self).__name__}({values})"

    def _normalize(self) -> None:
        """Convert and check the fields, by writing to `vars(self)`."""

    def _finish(self) -> None:
        self._normalize()
        if hasattr(self, "__post_init__"):
            self.__post_init__()

    def _reject_unknown(self, names: Iterable[str]) -> None:
        known = self._dynamic + self._static
        for name in names:
            if name not in known:
                owner = type(self).__name__
                raise TypeError(f"{owner} has no field {name!r}. {suggest(name, known)}")

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        values = vars(self)
        return [values[n] for n in self._dynamic], tuple(values[n] for n in self._static)

    def _flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children, configuration = self._flatten()
        keys = map(jax.tree_util.GetAttrKey, self._dynamic)
        return list(zip(keys, children, strict=True)), configuration

    @classmethod
    def _unflatten(cls, configuration: Any, children: Any) -> Self:
        new = object.__new__(cls)
        vars(new).update(zip(cls._static, configuration, strict=True))
        vars(new).update(zip(cls._dynamic, children, strict=True))
        return new


def _signature(fields: Iterable[dataclasses.Field[Any]]) -> inspect.Signature:
    def parameter(field: dataclasses.Field[Any]) -> inspect.Parameter:
        kind = inspect.Parameter
        default = kind.empty if field.default is dataclasses.MISSING else field.default
        if field.default_factory is not dataclasses.MISSING:
            default = field.default_factory()
        position = kind.KEYWORD_ONLY if field.kw_only else kind.POSITIONAL_OR_KEYWORD
        return kind(field.name, position, default=default)

    return inspect.Signature(sorted(map(parameter, fields), key=lambda p: p.kind))


def _brief(value: Any) -> str:
    if not isinstance(value, jax.Array) or not is_concrete(value):
        return repr(value)
    if value.size > 16 or jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return f"<array of shape {value.shape}>"
    return " ".join(np.array2string(np.asarray(value), precision=6, separator=", ").split())
