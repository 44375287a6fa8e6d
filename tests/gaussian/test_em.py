import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smcjax as smc
from tests.gaussian.dense import Dense, random_data, random_model

MASKS = {
    "initial_cov": True,
    "transition_matrix": np.array([[False, True], [False, False]]),
    "observation_matrix": True,
    "observation_cov": ~np.eye(2, dtype=bool),
}


def problem(seed, **changes):
    rng = np.random.default_rng(seed)
    ys, us = zip(*(random_data(rng, length) for length in (30, 2, 21)), strict=True)
    return random_model(rng, 2, **changes), list(ys), list(us)


def dense_log_likelihood(model, ys, us):
    return sum(Dense(model, y, u).log_likelihood for y, u in zip(ys, us, strict=True))


def climb(model, panel, count, fixed=()):
    trace = []
    for _ in range(count):
        model, log_likelihood = smc.em_step(model, panel, fixed=fixed)
        trace.append(float(log_likelihood))
    return model, np.array(trace)


@pytest.mark.parametrize("seed", range(3))
def test_em_never_lowers_the_likelihood_and_keeps_what_is_held(seed):
    start, ys, us = problem(seed, observation_cov=np.diag([1.0, 2]))
    model, trace = climb(start, smc.Panel(ys, us), 25, MASKS)
    assert_allclose(trace[0], dense_log_likelihood(start, ys, us))
    assert np.all(np.diff(trace) > 0)
    for name, mask in MASKS.items():
        old, new = (np.asarray(getattr(m, name)) for m in (start, model))
        assert_array_equal(old == new, np.broadcast_to(mask, old.shape))


@pytest.mark.parametrize("seed", range(3))
def test_an_em_step_is_the_regression_on_the_dense_moments(seed):
    """Every parameter is free. A missing channel is latent, and a missing row is left out."""
    model, ys, us = problem(seed)
    starts, moves, seen = [], [], []
    for y, u in zip(ys, us, strict=True):
        mean, cov, _ = Dense(model, y, u).given(len(y))
        mean, cov = np.concatenate([mean, u[:, 0], [1]]), np.pad(cov, (0, len(y) + 1))
        second = cov + np.outer(mean, mean)
        x, channels = np.arange(4 * len(y)).reshape(2, -1, 2)
        starts.append(second[np.ix_([*x[0], -1], [*x[0], -1])])
        for t in range(len(y)):
            move, look = (
                [*a, *b, -1, 4 * len(y) + t] for a, b in (x[[t, t - 1]], (channels[t], x[t]))
            )
            moves += [second[np.ix_(move, move)]] * (t > 0)
            seen += [second[np.ix_(look, look)]] * (not np.isnan(y[t]).all())

    new, _ = smc.em_step(model, smc.Panel(ys, us))
    for part, rows in {"initial": starts, "transition": moves, "observation": seen}.items():
        second = np.mean(rows, axis=0)
        weights = np.linalg.solve(second[2:, 2:], second[2:, :2]).T
        names = ["mean"] if part == "initial" else ["matrix", "offset", "input_matrix"]
        assert_allclose(np.column_stack([getattr(new, f"{part}_{n}") for n in names]), weights)
        assert_allclose(getattr(new, f"{part}_cov"), second[:2, :2] - weights @ second[2:, :2])


def test_the_expected_log_joint_has_the_slope_of_the_likelihood():
    """Fisher's identity, on which the M-step of a structured model rests."""

    @jax.jit
    def slope(model, direction, y, u):
        method, model, series, _ = smc.inference.prepare(model, y, u, None, None)
        _, moments = method.e_step(model, series, None)
        return jax.jvp(
            lambda m: method.expected_log_joint(m, series, moments), [model], [direction]
        )

    rng = np.random.default_rng(0)
    model, direction, (y, u) = random_model(rng, 2), random_model(rng, 2), random_data(rng, 5)
    low, high = (
        Dense(jax.tree.map(lambda a, b, s=s: np.add(a, s * np.array(b)), model, direction), y, u)
        for s in (-1e-6, 1e-6)
    )
    rise = (high.log_likelihood - low.log_likelihood) / 2e-6
    assert_allclose(slope(model, direction, y, u)[1], rise, rtol=1e-6)
