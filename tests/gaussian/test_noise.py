import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
from smcjax.core.evaluation import evaluate
from smcjax.core.series import Series
from smcjax.gaussian.noise import square_root
from smcjax.gaussian.rank import noise_free

MIXING = np.array([[1.0, 0.2], [0.5, -1.0], [2.0, 0.3]])
NOISES = {
    "set": (True, lambda x, s: dist.Normal(x, jnp.zeros(3).at[jnp.array([0, 2])].set(s))),
    "listed": (True, lambda x, s: dist.Normal(x, jnp.array([s, 0.0, jnp.exp(x[0])]))),
    "diagonal": (True, lambda x, s: dist.MultivariateNormal(x, jnp.diag(s * np.arange(3)))),
    "outer": (True, lambda x, s: dist.MultivariateNormal(x, jnp.outer(*2 * [jnp.r_[1, s, -s]]))),
    "mixed": (True, lambda x, s: dist.MultivariateNormal(x, MIXING @ (s * jnp.eye(2)) @ MIXING.T)),
    "tiny": (False, lambda x, s: dist.Normal(x, jnp.array([s, 1e-12, 1e6]))),
    "filled": (False, lambda x, s: dist.Normal(x, jnp.zeros(3).at[0].set(s).at[1:].add(1.0))),
    "full": (False, lambda x, s: dist.MultivariateNormal(x, MIXING @ MIXING.T + s * jnp.eye(3))),
}


class Walk(smc.Model):
    s: float = 0.5
    noise: str = smc.static("set")

    def initial(self, u):
        return dist.Normal(jnp.zeros(3))

    def transition(self, x, u):
        return NOISES[self.noise][1](x, self.s)

    def observation(self, x, u):
        return dist.Normal(x.sum())


@pytest.mark.parametrize("noise", NOISES)
def test_a_loss_of_rank_is_found_without_compiling_even_if_traced(noise, compiled):
    series, found = Series(np.zeros(4)), []
    found.append(noise_free(Walk(noise=noise), series))
    jax.eval_shape(lambda model: found.append(noise_free(model, series)), Walk(noise=noise))
    assert found == 2 * [(False, NOISES[noise][0])]
    assert compiled == []


def test_a_zero_in_a_parameter_counts():
    assert noise_free(Walk(s=0.0, noise="filled"), Series(np.zeros(4))) == (False, True)


def test_numpy_evaluates_a_trace_as_jax_does():
    def function(a, b):
        blocks = jax.scipy.linalg.block_diag(a, b.T[::-1]).at[1:3, 2].add(b[0])
        return jnp.einsum("ij,ik->ikj", blocks, blocks[:, ::2]), jnp.pad(jnp.diag(a[1]), 1) ** 2

    arguments = MIXING.T @ MIXING, MIXING
    found = evaluate(jax.make_jaxpr(function)(*arguments), arguments)
    for ours, theirs in zip(found, jax.jit(function)(*arguments), strict=True):
        np.testing.assert_allclose(ours, theirs)


def test_the_square_root_has_derivatives_where_a_leading_variance_vanishes():
    def product(a):
        factor = square_root(jnp.outer(*2 * [jnp.array([a, 1.0])]))
        return factor @ factor.T

    slope, curvature = jax.jit(lambda a: jax.jvp(jax.jacfwd(product), (a,), (1.0,)))(0.0)
    np.testing.assert_allclose(slope, [[0, 1], [1, 0]])
    np.testing.assert_allclose(curvature, [[2, 0], [0, 0]])
    assert np.isnan(jax.jit(square_root)(np.array([[1.0, 2.0], [2.0, 1.0]]))).all()
