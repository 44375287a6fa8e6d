import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smcjax as smc
from smcjax import dist
from smcjax.core.leaves import check_values
from smcjax.core.transform import count_free, entries, resolve_fixed

BLOCKS = np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3]])


class Everything(smc.Model):
    net: dict = smc.param({"w": [1.0, -2.0], "b": 0.5})
    phi: float = smc.param(0.5, smc.interval(-1, 2))
    below: float = smc.param(-3.0, smc.interval(-np.inf, 1))
    probs: jax.Array = smc.param([[0.2, 0.3, 0.5], [0.6, 0, 0.4]], smc.simplex)
    cov: jax.Array = smc.param(BLOCKS, smc.covariance)
    noise: dist.Normal = dist.Normal(0.0, 2.0)
    known: float = smc.param(7.0, fixed=True)
    schedule: jax.Array = smc.param([1.0, 2.0], per_step=True)


MASKS = {"cov": BLOCKS == 0, "probs": np.eye(2, 3, dtype=bool), "net.b": True, "noise": True}


@pytest.mark.parametrize(("fixed", "count"), [((), 16), (MASKS, 10)], ids=["free", "masked"])
def test_the_coordinates_cover_exactly_the_free_parameters(fixed, count):
    model = Everything()
    held = resolve_fixed(model, fixed)
    free, rebuild = smc.unconstrain(model, fixed)
    assert len(free) == count == count_free(model, held)
    rebuild = jax.jit(rebuild)
    assert_allclose(entries(rebuild(free)), entries(model), atol=1e-14)
    jacobian = jax.jit(jax.jacrev(lambda free: entries(rebuild(free))))(free)
    assert np.linalg.matrix_rank(jacobian) == count
    for point in 3 * np.random.default_rng(0).normal(size=(20, count)):
        moved = jax.device_get(rebuild(point))
        check_values(moved)
        assert moved.probs[1, 1] == 0
        pairs = zip(held.values(), jax.tree.leaves(moved), jax.tree.leaves(model), strict=True)
        for mask, new, old in pairs:
            assert_array_equal(new[mask], np.asarray(old)[mask])


@pytest.mark.parametrize("fixed", [(), MASKS], ids=["free", "masked"])
def test_a_model_of_numpy_arrays_is_rebuilt(fixed):
    free, rebuild = smc.unconstrain(jax.tree.map(np.asarray, Everything()), fixed)
    assert_allclose(entries(rebuild(free)), entries(Everything()), atol=1e-14)


@pytest.mark.parametrize(
    ("changes", "fixed", "message"),
    [
        ({}, "phy", "Did you mean 'phi'"),
        ({}, ["noise.scal"], "Did you mean 'noise.scale'"),
        ({}, {"phi": 0.3}, "boolean mask"),
        ({}, {"probs": np.ones(3, bool)}, r"shape \(3,\), but the parameter has shape \(2, 3\)"),
        ({}, {"cov": np.eye(3, dtype=bool)}, "whole symmetric blocks"),
        ({}, {"cov": ~np.eye(3, dtype=bool)}, "link a free block"),
        ({"cov": np.ones((3, 3))}, (), "singular"),
    ],
)
def test_what_cannot_be_held_or_freed_is_refused(changes, fixed, message):
    with pytest.raises((TypeError, ValueError), match=message):
        smc.unconstrain(Everything(**changes), fixed)


def test_a_singular_covariance_may_be_held():
    held = resolve_fixed(Everything(cov=np.ones((3, 3))), "cov")
    assert "cov" not in held.free_names


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
@pytest.mark.parametrize(
    "cov", [-0.1 * np.eye(2), [[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[0, 0.1], [0.1, 1]], -0.1]
)
def test_what_is_no_covariance_is_refused_in_any_units(cov, unit):
    Everything(cov=unit * BLOCKS)
    with pytest.raises(ValueError, match="must be a covariance"):
        Everything(cov=unit * np.array(cov))


@pytest.mark.parametrize("probs", [[0.6, 0.5], [1.5, -0.5], [np.nan, 1], 1.0])
def test_what_is_no_simplex_is_refused(probs):
    with pytest.raises(ValueError, match="sum to 1"):
        Everything(probs=probs)
