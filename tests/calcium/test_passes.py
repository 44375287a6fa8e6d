"""The written-out loops, against enumeration and against the general mixture Kalman filter."""

import jax
import numpy as np
import pytest

from smcjax.calcium import Calcium, loops
from smcjax.calcium.passes import Passes, values_of
from smcjax.core.series import Series
from smcjax.particle.rao_blackwell import given
from tests.calcium import enumeration, simulation

LINEAR = Calcium(
    **{"step": 0.1, "tau": 0.6, "amplitude": 0.8, "baseline": 0.1, "obs_std": 0.3, "rate": 2.2},
    **{"calcium_std": 0.5, "max_spikes": 2, "burst": 0.3, "amplitude_std": 0.3, "rise": 0.07},
    **{"drift_std": 0.2, "shift_std": 0.4, "stimulus_filter": np.array([0.6, -0.3])},
    **{"history_weights": np.array([-1.0]), "history_times": np.array([0.3]), "history_std": 1e-6},
    **{"ripple_std": 0.2, "ripple_frequency": 1.7, "ripple_time": 0.8},
)
FULL = LINEAR.replace(hill=1.8, half_saturation=7.0, noise_slope=0.05, shift_rate=0.2)


@pytest.mark.slow
def test_the_likelihood_and_the_posterior_are_those_of_enumeration():
    y = np.array([0.3, 0.1, 1.3, np.nan, 1.9, 1.1])
    u = np.random.default_rng(0).normal(size=(6, 2))
    exact, passes = enumeration.solve(LINEAR, y, u), Passes(LINEAR, y, u)
    increments, paths = zip(*(passes.draw(values_of(LINEAR)) for _ in range(400)), strict=True)
    ratios = np.exp(np.sum(increments, axis=1) - exact.log_likelihood)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 20 < 0.03
    errors = ratios @ paths / ratios.sum() - exact.spikes
    assert np.all(np.abs(errors) < 4 * np.std(paths, axis=0) / 20)
    np.testing.assert_allclose(passes.smooth(LINEAR, 6).mean, exact.spikes, atol=0.06)


@pytest.fixture(scope="module")
def long():
    """A trace that crosses from one chunk into the next, its stimulus, and a path along it."""
    size, rng = loops.CHUNK + 100, np.random.default_rng(1)
    spikes, _, y = simulation.linear_neuron(0, size, 0.1, amplitude=0.8, noise=0.3)
    y[[0, 50, 51, loops.CHUNK]] = np.nan
    shift = (rng.random(size) < 0.02) & (spikes == 0)
    spikes *= rng.integers(1, 3, size)
    history = np.zeros((size, 1))
    for t in range(1, size):
        history[t] = (1 - 0.1 / 0.3) * history[t - 1] + (spikes[t - 1] > 0)
    path = {"history": history, "shift": shift.astype(int), "spikes": spikes}
    u = rng.normal(size=(size, 2))
    return Passes(FULL, y, u), Series(y, u), path, np.where(shift, 3, spikes).astype(np.int32)


def test_models_along_a_path_differ_as_in_the_general_filter(long):
    passes, series, path, outcomes = long
    other = FULL.replace(hill=1.2, tau=0.9, rise=0.02, ripple_time=2.0, burst=0.1, noise_slope=0.1)
    pairs = zip(values_of(FULL).items(), values_of(other).values(), strict=True)
    sums, _ = passes.compare({name: np.hstack([a, b]) for (name, a), b in pairs}, outcomes)
    first, second = (jax.jit(given.step_terms)(a, series, path).sum() for a in (FULL, other))
    np.testing.assert_allclose(sums, [0, second - first], rtol=1e-7)


@pytest.mark.slow
def test_the_clean_trace_has_the_moments_of_a_plain_smoother(long):
    passes, series, path, outcomes = long
    model = FULL.replace(hill=None, half_saturation=None)
    _, moves, seen = jax.device_get(jax.jit(given._forward)(model, series, path))
    mean, cov, rows = np.zeros(5), np.zeros((5, 5)), []
    for y, f, b, q, (h,), (c,), ((r,),) in zip(series.y, *moves, *seen, strict=True):
        before = mean, cov, f
        mean, cov = f @ mean + b, f @ cov @ f.T + q
        rows.append((*before, mean, cov))
        if not np.isnan(y):
            gain = cov @ h / (h @ cov @ h + r)
            mean, cov = mean + gain * (y - h @ mean - c), cov - np.outer(gain, h @ cov)
    reads, moments = np.r_[seen.matrix[0, 0, :3], 0, 0], []  # all but the ripple
    for earlier, earlier_cov, f, predicted, predicted_cov in rows[::-1]:
        moments.append((0.1 + reads @ mean, reads @ cov @ reads))
        gain = earlier_cov @ f.T @ np.linalg.pinv(predicted_cov)
        mean = earlier + gain @ (mean - predicted)
        cov = earlier_cov + gain @ (cov - predicted_cov) @ gain.T
    expected, variance = np.transpose(moments[::-1])
    clean, _ = passes._fluorescence(values_of(model), np.repeat(outcomes[:, None], 16, axis=1))
    np.testing.assert_allclose(clean.mean(axis=1), expected, atol=1e-6)
    assert abs(np.mean(clean.var(axis=1) / variance) - 1) < 0.011  # 4 standard errors
