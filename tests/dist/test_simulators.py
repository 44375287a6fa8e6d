from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from smcjax import dist
from smcjax.particle.keys import particle_keys, step_keys

KEY, COUNT = jax.random.key(0), 30_000


def many(draw, count=COUNT):
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(draw))(particle_keys(KEY, count)))


def test_the_exits_are_jointly_multinomial(float32):
    rates, dt = np.array([0.5, 0, 2, 1]), 0.4
    moved = many(lambda key: dist.euler_multinomial(key, 4, rates, dt))
    rows, counts = np.unique(moved, axis=0, return_counts=True)
    stay = np.exp(-dt * rates.sum())
    law = stats.multinomial(4, [*rates / rates.sum() * (1 - stay), stay])
    expected = COUNT * law.pmf(np.column_stack([rows, 4 - rows.sum(axis=1)]))
    assert stats.chisquare(counts, expected).pvalue > 1e-4


@pytest.mark.slow
def test_compartments_of_any_size_move_independently_with_the_exact_moments(precision):
    n = np.array([50, 1e4, 1e7, 3e9])
    rates = np.array([[1, 2], [9, 0.01], [1e-7, 0.3], [1e-9, 1e-3]])
    moved = many(lambda key: dist.euler_multinomial(key, n, rates, 1.0)).astype(float)
    total = rates.sum(axis=1, keepdims=True)
    p = rates / total * -np.expm1(-total)
    z = ((moved - n[:, None] * p) / np.sqrt(n[:, None] * p * (1 - p))).reshape(COUNT, -1)
    right = np.eye(8)
    for i, odds in enumerate(np.prod(p / (1 - p), axis=1)):
        right[2 * i, 2 * i + 1] = right[2 * i + 1, 2 * i] = -np.sqrt(odds)
    assert np.abs(z.mean(axis=0)).max() < 4 / COUNT**0.5
    assert_allclose(np.cov(z.T), right, atol=4 * (3 / COUNT) ** 0.5)


def test_certain_moves_are_exact_and_bad_arguments_give_nan(float32):
    n = [0, 7, 7, 7, 1e12, -1, 2.5, np.nan, np.inf, 7, 7]
    rates = [1, 0, 1e4, np.inf, 0, 1, 1, 1, 1, -1, np.nan]
    assert_array_equal(dist.euler_multinomial(KEY, n, rates, 1.0), [0, 0, 7, 7, 0, *6 * [np.nan]])
    rates = [[0, 0], [1e4, 0], [0, 1e4], [2, -1], [np.inf, 1]]
    moved = dist.euler_multinomial(KEY, np.full(5, 7), rates, 1.0)
    assert_array_equal(moved, [[0, 0], [7, 0], [0, 7], *2 * [[np.nan, np.nan]]])
    assert np.isnan(dist.euler_multinomial(KEY, np.full(11, 7), -1.0, -1.0)).all()


def test_rates_that_fit_no_count_are_refused():
    with pytest.raises(ValueError, match="a rate for each count"):
        dist.euler_multinomial(KEY, np.ones(3), np.ones(2), 1.0)


def test_a_move_of_whole_numbers_is_never_differentiated():
    with pytest.raises(TypeError, match="IteratedFiltering"):
        jax.grad(lambda rate: dist.euler_multinomial(KEY, 9, rate, 1.0))(1.0)


@pytest.mark.slow
def test_gamma_noise_adds_up_over_sub_steps_to_a_gamma_process(precision):
    def step(key, x, t, dt):
        return x + dt * dist.gamma_noise(key, 0.5, dt)

    total = many(dist.substeps(step, 0.0, 20, duration=2.0).sample, 20_000)
    assert stats.kstest(total, stats.gamma(2 / 0.25, scale=0.25).cdf).pvalue > 1e-4


def test_noise_vanishes_with_sigma_and_is_nan_below_zero(float32):
    found = dist.gamma_noise(KEY, np.array([0, 1e-19, 1e-9, -1, np.nan]), 0.1)
    assert_allclose(found, [1, 1, 1, np.nan, np.nan], rtol=1e-6)


class Clock(NamedTuple):
    area: float
    ticks: int


@pytest.mark.parametrize("kind", [Clock, dict])
def test_sub_steps_see_their_times_and_a_counter_restarts(kind):
    def step(key, x, t, dt):
        area, ticks = jax.tree.leaves(x)
        return kind(area=area + t * dt, ticks=ticks + 1)

    move = dist.substeps(step, kind(area=1.0, ticks=9), 4, start=3.0, duration=2.0, reset="ticks")
    assert jax.tree.leaves(move.sample(KEY)) == [1 + (3 + 3.5 + 4 + 4.5) / 2, 4]


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_no_key_is_shared_between_steps_particles_sub_steps_or_draws(impl):
    def step(keys, x, t, dt):
        return jnp.concatenate([x[3:], jnp.stack([jax.random.key_data(key) for key in keys])])

    key = jax.random.key(0, impl=impl)
    move = dist.substeps(step, jnp.tile(jax.random.key_data(key), (15, 1)), 5, num_keys=3)
    keys = [particle_keys(one, 6) for t in range(2) for one in step_keys(key, t)]
    seen = jax.vmap(move.sample)(jnp.concatenate(keys))
    assert len(np.unique(seen.reshape(48 * 15, -1), axis=0)) == 48 * 15


@pytest.mark.parametrize(
    ("new", "options", "message"),
    [
        ({"n": 1}, {"num_steps": 0}, "num_steps is 0"),
        ({"n": 1}, {"num_steps": 2.0}, "smc.static"),
        ({"n": 1}, {"num_keys": 0}, "num_keys is 0"),
        ({"n": 1}, {"reset": ["m"]}, "no such part"),
        ({"m": 1}, {}, "every part"),
        ({"n": 1.0}, {}, r"x\['n'\] as int"),
        ({"n": np.ones(2, int)}, {}, "Keep its shape"),
    ],
)
def test_a_mistake_in_sub_steps_is_named(new, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dist.substeps(lambda *_: new, {"n": 0}, **{"num_steps": 2} | options).sample(KEY)
