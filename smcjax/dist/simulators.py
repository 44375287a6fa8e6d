"""Parts of a simulated move: sub-steps, moves between compartments, and noise on a rate.

They are those of Bretó, He, Ionides and King (2009). Counts are floats, so that a bad argument
gives NaN, which the filter reports, and not a plausible number.
"""

import itertools
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from smcjax.core.distribution import Simulator
from smcjax.core.record import suggest
from smcjax.core.threefry import counted, is_default, split
from smcjax.core.types import Parameter, PyTree, is_float
from smcjax.dist.draws import float_binomial, gamma, uniforms


def substeps(
    step: Callable[[Any, PyTree, Array, Array], PyTree],
    x: PyTree,
    num_steps: int,
    *,
    start: Parameter = 0.0,
    duration: Parameter = 1.0,
    reset: str | Sequence[str] = (),
    num_keys: int | None = None,
) -> Simulator:
    """The state that `num_steps` equal steps lead to from `x`.

    Args:
        step: `step(key, x, t, dt)` draws the state at time `t + dt`, given `x` at time `t`.
        start: the time of `x`.
        duration: the time that the steps take together.
        reset: the names of the counters in `x`, a dict or a named tuple. They start from 0, and so
            hold what has happened since the last observation.
        num_keys: give `step` a tuple of so many keys, in place of one. They cost nothing, where
            `jax.random.split` takes as long on a CPU as the draws do.
    """
    width = 1 if num_keys is None else num_keys
    for name, number in ("num_steps", num_steps), ("num_keys", width):
        if not isinstance(number, numbers.Integral) or number < 1:
            raise ValueError(
                f"{name} is {number!r}. Give a Python int of at least 1. If it is a field of "
                f"the model, declare it with smc.static(...)."
            )
    x = _reset(jax.tree.map(jnp.asarray, x), [reset] if isinstance(reset, str) else reset)
    dt = jnp.asarray(duration, float) / num_steps

    def run(key: Array) -> PyTree:
        fresh = split(key, 1)[0]  # the filter's keys are themselves counted

        def advance(x: PyTree, i: Array) -> tuple[PyTree, None]:
            keys = tuple(_numbered(fresh, i * width + j) for j in range(width))
            return _like(x, step(keys if num_keys else keys[0], x, start + i * dt, dt)), None

        return lax.scan(advance, x, jnp.arange(num_steps))[0]

    return Simulator(run)


def euler_multinomial(key: Array, count: Any, rates: Any, dt: Parameter) -> Array:
    """How many of `count` individuals leave by each exit within `dt`, as floats shaped like `rates`.

    Each leaves with probability 1 - exp(-dt Σ rates), by an exit chosen in proportion to its rate.

    Args:
        count: a whole number, or an array with one for each compartment. Float32 holds every
            whole number up to 16 million.
        rates: with one exit, a number or shaped like `count`. Several exits are on a further axis.
    """
    count, rates = jnp.asarray(count, float), jnp.asarray(rates, float)
    rates = rates if rates.ndim else jnp.broadcast_to(rates, count.shape)
    if count.shape not in (rates.shape, rates.shape[:-1]) or not rates.size:
        raise ValueError(
            f"count has shape {count.shape}, but rates has {rates.shape}. Give a rate for each "
            f"count, or a row of rates for each, with 0 for an exit that it lacks."
        )
    hazards = jnp.where(dt >= 0, rates * dt, jnp.nan).reshape(*count.shape, -1)
    return _exits(key, count, hazards).reshape(rates.shape)


def gamma_noise(key: Array, sigma: Parameter, dt: Parameter) -> Array:
    """A factor for a rate over `dt`: gamma white noise, with mean 1 and variance sigma² / dt."""
    sigma, dt = jnp.asarray(sigma, float), jnp.asarray(dt, float)
    is_noisy = (sigma**2 > 1e-30 * dt) & (dt > 0)
    shape = jnp.where(is_noisy, dt, 1) / jnp.where(is_noisy, sigma**2, 1)
    factor = jnp.where(is_noisy, gamma(key, shape) / shape, 1)
    return jnp.where((sigma >= 0) & (dt >= 0), factor, jnp.nan)


@jax.custom_jvp
@jax.jit
def _exits(key: Array, counts: Array, hazards: Array) -> Array:
    """A binomial of those who leave, and then of those among them who take each exit in turn."""
    each = list(jnp.unstack(hazards, axis=-1))
    onward = list(itertools.accumulate(reversed(each)))[::-1]  # of this exit and the later ones
    u = [one for j in range(0, len(each), 2) for one in uniforms(key, counts.shape, j)]
    left, moved = float_binomial(u[0], counts, -jnp.expm1(-onward[0]), jnp.exp(-onward[0])), []
    for j in range(len(each) - 1):
        chances = (jnp.where(onward[j] == 0, 0.5, a / onward[j]) for a in (each[j], onward[j + 1]))
        moved.append(float_binomial(u[j + 1], left, *chances))
        left -= moved[-1]
    is_valid = (counts == jnp.abs(jnp.floor(counts))) & (counts < jnp.inf)
    for hazard in each:
        is_valid &= (hazard >= 0) & ((hazard < jnp.inf) | (len(each) == 1))
    return jnp.stack([jnp.where(is_valid, a, jnp.nan) for a in (*moved, left)], axis=-1)


@_exits.defjvp
def _no_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "euler_multinomial draws whole numbers, which have no derivative. Fit the model with "
        "smc.IteratedFiltering(), which needs none."
    )


def _numbered(key: Array, number: Array) -> Array:
    return counted(key, number, word=0) if is_default(key) else jax.random.fold_in(key, number)


def _reset(x: PyTree, names: Sequence[str]) -> PyTree:
    def name_of(path: Any) -> str:
        return jax.tree_util.keystr(path[:1], simple=True)

    known = dict.fromkeys(name_of(path) for path, _ in jax.tree.leaves_with_path(x) if path)
    for name in names:
        if name not in known:
            remedy = suggest(str(name), known) if known else "Make it a dict or a named tuple."
            raise ValueError(f"reset names {name!r}, but the state has no such part. {remedy}")
    return jax.tree.map_with_path(lambda at, a: jnp.zeros_like(a) if name_of(at) in names else a, x)


def _like(x: PyTree, new: PyTree) -> PyTree:
    """The new state, which must have the parts, shapes and kinds of number of the old."""
    given: Any = jax.tree.structure(x)
    if given != jax.tree.structure(new):
        raise TypeError(
            f"step was given the state {given}, but returned {jax.tree.structure(new)}. "
            f"Return every part of the state."
        )

    def checked(path: Any, old: Array, part: Array) -> Array:
        if part.shape != old.shape or is_float(part) != is_float(old):
            raise TypeError(
                f"step was given x{jax.tree_util.keystr(path)} as {old.dtype}{list(old.shape)}, but "
                f"returned it as {part.dtype}{list(part.shape)}. Keep its shape and type: "
                f"euler_multinomial gives floats, so start a count from 0.0 and not 0."
            )
        return part.astype(old.dtype)

    return jax.tree.map_with_path(checked, x, jax.tree.map(jnp.asarray, new))
