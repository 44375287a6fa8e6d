import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smcjax.core import platform
from smcjax.core.loops import bounded_while, branch
from smcjax.core.platform import accelerator_path, is_accelerator
from smcjax.core.program import now, program, staged
from smcjax.core.tracing import by_shape
from smcjax.particle import kernel
from smcjax.particle.weights import sum_by

CPU, GPU = jax.devices("cpu")[0], types.SimpleNamespace(platform="gpu")


def path(x):
    return x + is_accelerator()


def test_the_path_follows_the_back_end_and_the_device_that_is_asked_for(monkeypatch):
    assert not is_accelerator() and is_accelerator(GPU)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jitted = jax.jit(lambda x: path(x))
    assert jitted(0) == 1
    for asking_for_the_cpu in jax.default_device(CPU), jax.default_device("cpu"):
        with asking_for_the_cpu:
            assert jitted(0) == 0
    with accelerator_path(), jax.default_device(CPU):
        assert jitted(0) == 1


def test_no_cache_mixes_the_paths():
    inner, zero = program(path), np.zeros(())
    in_a_thread = lambda x: jax.jit(lambda: now(inner, x))()  # noqa: E731
    for cached in (
        jax.jit(path),
        inner,
        staged(lambda x: inner(x)),
        by_shape(lambda _: is_accelerator()),
        in_a_thread,
    ):
        for is_taken in False, True, False:
            with accelerator_path(is_taken):
                assert cached(zero) == is_taken


def test_the_nan_of_a_side_that_is_not_taken_reaches_no_derivative():
    def root(x):
        return branch(x > 0, lambda: jnp.sqrt(x), lambda: x**2)

    with accelerator_path():
        for order, wanted in [(jax.grad(root), -6), (jax.hessian(root), 2)]:
            assert order(-3.0) == jax.jit(order)(-3.0) == wanted


@pytest.mark.parametrize("limit", [0, 10, 100])
def test_a_bounded_loop_stops_where_a_while_loop_does(limit):
    loop = lambda x: x < limit, lambda x: 2 * x, jnp.asarray(1)
    with accelerator_path():
        assert bounded_while(*loop, most=7) == jax.lax.while_loop(*loop)


def test_sums_of_weights_are_right_in_any_order(precision):
    random = np.random.default_rng(0)
    groups, weights = random.integers(5, size=1000), random.dirichlet(np.ones(1000))
    with accelerator_path():
        sums = sum_by(jnp.asarray(groups), jnp.asarray(weights))
        slopes = jax.grad(lambda w: sum_by(groups, w)[2])(weights)
        assert np.isnan(sum_by(groups, jnp.asarray(weights).at[0].set(np.nan))).all()
        assert not sum_by(groups, jnp.zeros(1000)).any()
    np.testing.assert_allclose(sums, np.bincount(groups, weights, 1000), rtol=1e-6)
    np.testing.assert_array_equal(slopes, groups == 2)


def test_tiles_follow_the_memory_of_an_accelerator(monkeypatch):
    def rows(memory):
        monkeypatch.setattr(kernel, "memory_size", lambda: memory)
        return 16384 // kernel._num_tiles(16384, 16384)

    assert rows(80e9) == rows(8e9) == 128
    with accelerator_path():
        assert (rows(np.inf), rows(80e9), rows(8e9), rows(1e9)) == (4096, 4096, 256, 128)
        with platform.side_by_side():
            assert rows(80e9) == 128
