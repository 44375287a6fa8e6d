"""An optax optimiser on a flat vector of coordinates, whatever form of parameters it asks for.

Most are given the vector itself. One with labels or masks is given the coordinates by field name:
as a dict of the fields that are fitted, as a dict of all of them, or in the model's own class.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from smcjax.core.leaves import named_leaves, with_leaves
from smcjax.core.record import Record
from smcjax.core.transform import FixedMask, Transform
from smcjax.core.types import PyTree

Loss = Callable[[Array], Array]

_SEARCHES = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState
_LOSS = "value", "grad", "value_fn"
_MISFITS = TypeError, ValueError, KeyError, AttributeError, IndexError, AssertionError


class _Form(NamedTuple):
    """A pytree whose leaves, end to end in this `order`, make the vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    order: tuple[int, ...]

    def tree(self, vector: Array) -> PyTree:
        if len(self.shapes) == 1:
            return self.structure.unflatten([vector.reshape(self.shapes[0])])
        ends = np.cumsum([np.prod(self.shapes[i], dtype=int) for i in self.order])
        parts = dict(zip(self.order, jnp.split(vector, ends[:-1]), strict=True))
        return self.structure.unflatten(parts[i].reshape(a) for i, a in enumerate(self.shapes))

    def vector(self, tree: PyTree) -> Array:
        leaves = self.structure.flatten_up_to(tree)
        if tuple(map(jnp.shape, leaves)) != self.shapes:
            raise ValueError("its updates do not have the shapes of the parameters")
        return jnp.concatenate([leaves[i].ravel() for i in self.order])


@dataclasses.dataclass(frozen=True)
class OnVector:
    """The optax interface, on the vector.

    Attributes:
        extras: the names of the extra arguments that `optimizer` is given.
    """

    optimizer: Any
    form: _Form
    extras: tuple[str, ...]

    @staticmethod
    def of(optimizer: Any, transform: Transform, held: FixedMask) -> "OnVector":
        """`held` is what the user has fixed. Raises if no form of parameters will do."""
        forms = tuple(dict.fromkeys(_forms(transform, held)))
        return _first_that_works(optimizer, forms, tuple(held.free_names), jax.enable_x64.value)

    @property
    def has_line_search(self) -> bool:
        return self.has(_SEARCHES)

    @functools.cached_property
    def needs_loss(self) -> bool:
        """Whether gradients are not enough for it."""
        return self.has_line_search or dataclasses.replace(self, extras=()).failure() is not None

    def init(self, free: Array) -> tuple[PyTree, PyTree]:
        """Its state, and its slow weights if it is a lookahead."""
        parameters = self.form.tree(free)
        if self._is_lookahead:
            return self.optimizer.init(optax.LookaheadParams(parameters, parameters)), parameters
        return self.optimizer.init(parameters), None

    def update(
        self,
        gradient: Array,
        state: PyTree,
        free: Array,
        *,
        value: Array | None = None,
        value_fn: Loss | None = None,
        **_: Any,
    ) -> tuple[Array, PyTree]:
        def loss(parameters: PyTree) -> Array:
            assert value_fn is not None
            return value_fn(self.form.vector(parameters))

        (own, slow), slopes, fast = state, self.form.tree(gradient), self.form.tree(free)
        offered = {"value": value, "grad": slopes, "value_fn": loss, "obj_fn": loss}
        offered["grad_fn"] = lambda parameters, _: jax.grad(loss)(parameters)
        change, new = optax.with_extra_args_support(self.optimizer).update(
            slopes,
            own,
            fast if slow is None else optax.LookaheadParams(fast, slow),
            **{name: offered[name] for name in self.extras if value_fn is not None},
        )
        if slow is not None:
            change, slow = change.fast, optax.apply_updates(slow, change.slow)
        return self.form.vector(change).astype(free.dtype), (new, slow)

    @property
    def _example(self) -> jax.ShapeDtypeStruct:
        size = sum(np.prod(shape, dtype=int) for shape in self.form.shapes)
        return jax.ShapeDtypeStruct((size,), jnp.result_type(float))

    @functools.cached_property
    def _state(self) -> PyTree:
        return jax.eval_shape(self.init, self._example)

    @functools.cached_property
    def _is_lookahead(self) -> bool:
        def start(free: Array) -> PyTree:
            return self.optimizer.init(optax.LookaheadParams.init_synced(self.form.tree(free)))

        with contextlib.suppress(*_MISFITS):
            return isinstance(jax.eval_shape(start, self._example), optax.LookaheadState)
        return False

    def has(self, kinds: Any) -> bool:
        parts = jax.tree.leaves(self._state, lambda node: isinstance(node, kinds))
        return any(isinstance(part, kinds) for part in parts)

    def failure(self) -> Exception | None:
        """What tracing a step raises. A line search is slow to trace, and takes any form."""

        def step(free: Array) -> PyTree:
            return self.update(free, self.init(free), free, value=free.sum(), value_fn=jnp.sum)

        try:
            if not self.has_line_search or self.has(optax.MaskedState):
                jax.eval_shape(step, self._example)
        except _MISFITS as error:
            return error
        return None


@functools.lru_cache(maxsize=128)
def _first_that_works(
    optimizer: Any, forms: tuple[_Form, ...], names: tuple[str, ...], is_double: bool
) -> OnVector:
    """A mask that is a function would take the vector too, and find no name in it."""
    failures = []
    for extras in _LOSS, (), ("grad_fn",), (*_LOSS, "obj_fn"):
        flat, *named = (OnVector(optimizer, form, extras) for form in forms)
        failures.append(flat.failure())
        if failures[-1] is None and not flat.has(optax.MaskedState):
            return flat
        for candidate in *named, flat:
            failures.append(candidate.failure())
            if failures[-1] is None:
                return candidate
    cause = str(failures[1]).partition("\n")[0]
    raise ValueError(
        f"The optax optimiser cannot take a step on this model ({cause}). Give any labels or masks "
        f"an entry for each field that is fitted: {', '.join(names)}. Otherwise use one that takes "
        f"a single gradient for all the data, such as optax.adam(0.01)."
    ) from failures[1]


def _forms(transform: Transform, held: FixedMask) -> Iterator[_Form]:
    leaves, sizes = named_leaves(transform.model), transform.sizes
    shapes = [
        a.value.shape if a.value.size == n else (n,) for a, n in zip(leaves, sizes, strict=True)
    ]
    numbered = with_leaves(transform.model, list(range(len(leaves))))
    fitted = {i for i, leaf in enumerate(leaves) if leaf.name in held.free_names}

    def as_dict(node: PyTree, kept: Any) -> PyTree:
        """Without the fields that have no leaf among those `kept`."""
        if not isinstance(node, Record):
            return node
        fields = {name: getattr(node, name) for name in node._dynamic}
        convert = functools.partial(as_dict, kept=kept)
        return {
            name: jax.tree.map(convert, field, is_leaf=lambda a: isinstance(a, Record))
            for name, field in fields.items()
            if kept & set(jax.tree.leaves(field))
        }

    yield _Form(jax.tree.structure(0), ((sum(sizes),),), (0,))
    for tree in as_dict(numbered, fitted), as_dict(numbered, set(range(len(leaves)))), numbered:
        numbers, structure = jax.tree.flatten(tree)
        order = tuple(np.argsort(numbers).tolist())
        yield _Form(structure, tuple(shapes[i] for i in numbers), order)
