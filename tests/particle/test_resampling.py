import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smcjax.particle.resampling import SCHEMES, by_strata
from tests.examples import assert_mean

WEIGHTS = np.array([0.0, 0.07, 0.4, 0.0, 0.22, 0.31, 0.0])


@pytest.mark.parametrize("name", SCHEMES)
def test_offspring_are_proportional_to_the_weights(name, precision):
    keys = jax.random.split(jax.random.key(0), 20_000)
    indices = jax.jit(jax.vmap(SCHEMES[name], (0, None)))(keys, jnp.asarray(WEIGHTS))
    counts = np.sum(np.asarray(indices)[..., None] == np.arange(7), axis=1)
    assert_mean(counts, 7 * WEIGHTS)
    assert not counts[:, WEIGHTS == 0].any() and (counts.sum(axis=1) == 7).all()
    if name in ("systematic", "residual"):
        assert (counts >= np.floor(7 * WEIGHTS)).all()


@pytest.mark.parametrize("offset", [0.0, 1 - 2.0**-24])
@pytest.mark.parametrize("shape", [(), (4,)])
def test_extreme_offsets_never_pick_a_weight_of_zero(offset, shape, float32):
    indices = jax.jit(by_strata)(jnp.full(shape, offset), jnp.array([0, 0.5, 0.5, 0]))
    assert indices.tolist() == [1, 1, 2, 2]


def test_counting_offspring_inverts_the_distribution_function():
    random = np.random.default_rng(0)
    weights, offsets = random.dirichlet(np.full(1000, 0.2)), random.uniform(size=1000)
    expected = np.searchsorted(np.cumsum(weights), (np.arange(1000) + offsets) / 1000)
    np.testing.assert_array_equal(jax.jit(by_strata)(offsets, weights), expected)
