"""The linear effect of a row of inputs."""

import jax.numpy as jnp
from jax import Array

from smcjax.core.model import Model


def regression(model: Model, coefficients: Array | None, u: Array | None) -> Array | float:
    if u is None and coefficients is None:
        return 0.0
    given, wanted = (0 if a is None else a.size for a in (u, coefficients))
    if u is None or coefficients is None or given != wanted:
        name = type(model).__name__
        raise ValueError(
            f"{name} has {wanted} coefficients, but inputs has {given} columns. Give one for each, "
            f"as in {name}(coefficients=np.zeros({given or wanted})), and pass inputs."
        )
    return jnp.sum(coefficients.ravel() * u.ravel())
