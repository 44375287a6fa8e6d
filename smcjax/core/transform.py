"""A flat vector of unconstrained coordinates for the free parameters of a model."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.constraints import Coordinates
from smcjax.core.control import namespace, on_host
from smcjax.core.leaves import check_values, is_bounded, named_leaves, with_leaves
from smcjax.core.model import Model
from smcjax.core.record import suggest
from smcjax.core.types import AnyArray, is_concrete

Fixed: TypeAlias = str | Iterable[str] | Mapping[str, Any]
AnyModel = TypeVar("AnyModel", bound=Model)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FixedMask(Mapping[str, np.ndarray]):
    """For every leaf's dotted name, a boolean mask that is true where the leaf is not fitted."""

    packed: tuple[tuple[str, tuple[int, ...], bytes], ...]

    @staticmethod
    def of(masks: Mapping[str, np.ndarray]) -> "FixedMask":
        return FixedMask(tuple((name, mask.shape, mask.tobytes()) for name, mask in masks.items()))

    def __getitem__(self, name: str) -> np.ndarray:
        for candidate, shape, data in self.packed:
            if candidate == name:
                return np.frombuffer(data, bool).reshape(shape)
        raise KeyError(name)

    def __iter__(self) -> Any:
        return (name for name, _, _ in self.packed)

    def __len__(self) -> int:
        return len(self.packed)

    @property
    def free_names(self) -> list[str]:
        """The leaves with at least one free entry."""
        return [name for name, mask in self.items() if not mask.all()]

    def also(self, names: Iterable[str]) -> "FixedMask":
        """These masks, with some more leaves held whole."""
        return FixedMask.of({**self, **{name: np.ones_like(self[name]) for name in names}})

    def of_entries(self, model: Model) -> np.ndarray:
        """The masks in the order of `entries`."""
        return np.concatenate([self[a.name].ravel() for a in named_leaves(model) if a.fitted])

    def shaped_like(self, model: Model) -> "FixedMask":
        """For the same model with another number of rows in its per-step fields."""
        pairs = zip(self.items(), jax.tree.leaves(model), strict=True)
        return FixedMask.of({name: np.resize(mask, a.shape) for (name, mask), a in pairs})

    def restore(self, new: AnyModel, old: AnyModel) -> AnyModel:
        """The new model, with the old one's values wherever they are held."""
        triples = zip(self.values(), jax.tree.leaves(old), jax.tree.leaves(new), strict=True)
        xp = namespace(new, old)
        return with_leaves(old, [xp.where(mask, a, b) for mask, a, b in triples])


def resolve_fixed(model: Model, fixed: Fixed) -> FixedMask:
    """Check a user's `fixed` argument, and turn it into masks."""
    leaves = named_leaves(model)
    masks = {leaf.name: np.full(leaf.value.shape, not leaf.fitted) for leaf in leaves}
    if not isinstance(fixed, Mapping):
        fixed = dict.fromkeys([fixed] if isinstance(fixed, str) else fixed, True)
    for name, given in [*fixed.items(), *model._inert().items()]:
        matches = [known for known in masks if f"{known}.".startswith(f"{name}.")]
        if not matches and name not in model._dynamic:
            raise ValueError(
                f"fixed names {name!r}, which is not a parameter of {type(model).__name__}. "
                f"{suggest(str(name), masks)}"
            )
        for match in matches:
            masks[match] = masks[match] | _as_mask(name, given, masks[match].shape)
    for leaf in leaves:
        if not masks[leaf.name].all():
            leaf.constraint.check_free(leaf.name, leaf.value, masks[leaf.name])
    return FixedMask.of({name: np.asarray(mask) for name, mask in masks.items()})


def _as_mask(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    if not is_concrete(given):
        raise TypeError(f"The mask for {name} in fixed is traced. Build it with NumPy.")
    mask = np.asarray(given)
    if mask.dtype != bool:
        raise TypeError(
            f"fixed[{name!r}] must be a boolean mask, true where held, but is {given!r}. To hold "
            f"a parameter at a value, set the value on the model and name it in fixed."
        )
    if mask.shape not in ((), shape):
        raise ValueError(
            f"The mask for {name} in fixed has shape {mask.shape}, but the parameter has shape "
            f"{shape}. Give one boolean for each entry."
        )
    return mask


class Transform:
    """Coordinates around one model. Build it where it is used: it is not a pytree.

    Attributes:
        free: `(P,)` the model's coordinates.
        active: `(P,)` false for a coordinate that has no effect, as at a zero probability.
        bounded: `(P,)` true for a coordinate of a constrained parameter, which has no units.
        has_two_ends: `(P,)` true if that parameter's range is finite, with its middle near 0.
        entry: `(P,)` for each coordinate, an index into `entry_names(model)`.
    """

    def __init__(self, model: Model, held: FixedMask) -> None:
        self.model, self._held = model, held
        self._parts = {}
        free, active, entry = [jnp.zeros(0)], [jnp.zeros(0, bool)], [jnp.zeros(0, int)]
        bounded: list[bool] = []
        has_two_ends: list[bool] = []
        offset = 0
        for number, leaf in enumerate(named_leaves(model)):
            if not held[leaf.name].all():
                part = leaf.constraint.coordinates(leaf.value, held[leaf.name])
                self._parts[number] = (part, slice(len(bounded), len(bounded) + len(part.free)))
                free.append(part.free)
                active.append(part.active)
                entry.append(offset + part.entry)
                bounded += [is_bounded(leaf)] * len(part.free)
                has_two_ends += [leaf.constraint.has_two_ends] * len(part.free)
            offset += leaf.value.size if leaf.fitted else 0
        self.free, self.active, self.entry = map(jnp.concatenate, (free, active, entry))
        self.bounded, self.has_two_ends = np.array([bounded, has_two_ends], bool)

    @property
    def sizes(self) -> list[int]:
        """How many coordinates each leaf of the model has."""
        numbers = range(len(jax.tree.leaves(self.model)))
        return [len(self._parts[i][0].free) if i in self._parts else 0 for i in numbers]

    def rebuild(self, free: Array) -> Any:
        values = jax.tree.leaves(self.model)
        for number, (part, where) in self._parts.items():
            values[number] = part.rebuild(free[where])
        return with_leaves(self.model, values)

    def of(self, other: Model) -> Array:
        """Another model's coordinates. A row of probabilities keeps its reference entry."""
        free, values = Transform(other, self._held).free, jax.tree.leaves(other)
        for number, (part, where) in self._parts.items():
            if part.of is not None:
                free = free.at[where].set(part.of(values[number]))
        return jnp.where(self.active, free, self.free)

    def log_jacobian(self, free: Array) -> Array:
        """log |det| of the `entry` that each active coordinate stands for, in those coordinates."""
        parts = self._parts.values()
        return sum((_log_jacobian(part, free[where]) for part, where in parts), jnp.zeros(()))

    def jacobian(self) -> Array:
        """`(E, P)` how the model's `entries` change with its coordinates."""
        return jax.jacfwd(lambda free: entries(self.rebuild(free)))(self.free)


def _log_jacobian(part: Coordinates, free: Array) -> Array:
    if part.log_slopes is not None:
        return jnp.sum(jnp.where(part.active, part.log_slopes(free), 0))
    slopes = jax.jacfwd(lambda a: part.rebuild(a).ravel()[part.entry])(free)
    is_active = part.active & part.active[:, None]
    return jnp.linalg.slogdet(jnp.where(is_active, slopes, np.eye(len(free))))[1]


def entry_names(model: Model) -> list[str]:
    """A name such as `rates[1]` for each entry of each leaf that can be fitted."""
    return [
        leaf.name + (f"[{', '.join(map(str, index))}]" if index else "")
        for leaf in named_leaves(model)
        if leaf.fitted
        for index in np.ndindex(leaf.value.shape)
    ]


def entries(model: Model) -> AnyArray:
    """The values that go with `entry_names`."""
    xp = namespace(model)
    values = [xp.asarray(leaf.value).ravel() for leaf in named_leaves(model) if leaf.fitted]
    return xp.concatenate(values or [xp.zeros(0)])


def with_entries(model: AnyModel, values: Any, keep: bool = False) -> AnyModel:
    """The inverse of `entries`. The other leaves become 0, unless told to `keep` them.

    Any leading axes of `values` go in front of every leaf.
    """
    leaves, start = [], 0
    for leaf in named_leaves(model):
        shape, end = values.shape[:-1] + leaf.value.shape, start + leaf.value.size * leaf.fitted
        other = leaf.value if keep else np.zeros(shape)
        other = other if other.shape == shape else np.broadcast_to(other, shape)
        leaves.append(values[..., start:end].reshape(shape) if leaf.fitted else other)
        start = end
    return with_leaves(model, leaves)


def count_free(model: Model, held: FixedMask) -> int:
    """The number of coordinates that have an effect, for a concrete model."""
    return sum(
        leaf.constraint.count(on_host(leaf.value), held[leaf.name]) for leaf in named_leaves(model)
    )


def unconstrain(model: AnyModel, fixed: Fixed = ()) -> tuple[Array, Any]:
    """The free parameters as a flat, unconstrained vector, for your own optimiser or sampler.

    Returns:
        `(free, rebuild)`. `rebuild` maps any such vector to a valid model, and is differentiable.
        A zero probability stays zero. It has no coordinate, or an inert one if `model` is traced.
        `rebuild.log_jacobian(free)` is what a sampler adds to a log-density in natural units.
    """
    check_values(model)
    with jax.ensure_compile_time_eval():
        transform = Transform(model, resolve_fixed(model, fixed))
    if not is_concrete(transform.active) or np.all(transform.active):
        return transform.free, _Rebuild(transform, lambda free: free)
    kept = np.flatnonzero(transform.active)
    return transform.free[kept], _Rebuild(transform, lambda free: transform.free.at[kept].set(free))


@dataclasses.dataclass(frozen=True, eq=False)
class _Rebuild:
    _transform: Transform
    _filled: Callable[[Array], Array]

    def __call__(self, free: Array) -> Any:
        return self._transform.rebuild(self._filled(free))

    def log_jacobian(self, free: Array) -> Array:
        return self._transform.log_jacobian(self._filled(free))
