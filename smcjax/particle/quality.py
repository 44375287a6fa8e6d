"""Whether particles have collapsed, and what to do about it."""

import jax.numpy as jnp
from jax import Array

_FEWEST = 10
_MORE = 256


def is_collapsed(ess: Array, size: int) -> Array:
    """Whoever asks for few particles expects less. At 0 the step has failed, and says so."""
    return (ess > 0) & (ess < min(_FEWEST, 1 + size / 64))


def enough_ancestors(size: int) -> float:
    """The effective sample size that a smoother keeps. It and the lag both grow with the size."""
    return 2 * size**0.5


def with_look_ahead(ess: Array, guide_ess: Array) -> Array:
    """`(T,)` the effective sample sizes of the weights by which the next step draws ancestors."""
    return jnp.where(ess > 0, jnp.append(guide_ess[1:], ess[-1]), 0)


def since(collapsed: Array) -> Array:
    """`(T,)` true from the first collapse on."""
    return collapsed.any() & (jnp.arange(len(collapsed)) >= jnp.argmax(collapsed))


def more_particles(size: int, **options: str) -> str:
    """A call of `Particles` for a message."""
    given = [str(_MORE * max(size, 1024)), *(f'{name}="{a}"' for name, a in options.items())]
    return f"method=smc.Particles({', '.join(given)})"
