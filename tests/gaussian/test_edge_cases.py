"""Values from a dense joint Gaussian or from hand arithmetic."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as smc

FORMS = ["covariance", "square-root", "information", "parallel"]
NAN, KEY = np.nan, jax.random.key(0)
Y = np.array([1.0, 2, 0, 3])
SMOOTHED = [0.9454545, 1.3636364, 1.1454545, 2.0727273]
close = functools.partial(assert_allclose, atol=1e-7)


def level(**changes):
    ones = "transition_matrix", "transition_cov", "observation_matrix", "observation_cov"
    return smc.LinearGaussian(
        **{"initial_mean": 0, "initial_cov": 2} | dict.fromkeys(ones, 1) | changes
    )


def pair(**changes):
    """The level, and a second state that is always 0."""
    values = {
        "initial_mean": [0, 0],
        "initial_cov": np.diag([2, 0]),
        "transition_matrix": np.eye(2),
        "transition_cov": np.diag([1, 0]),
        "observation_matrix": [[1, 1]],
    }
    return level(**values | changes)


def smooth(model, y, form="covariance", **options):
    """The log-likelihood, and the first component's means."""
    posterior = smc.smooth(model, y, method=smc.Kalman(form), **options)
    return float(posterior.log_likelihood), np.asarray(posterior.mean)[:, 0]


@pytest.mark.parametrize("form", FORMS)
class TestEveryForm:
    def test_the_local_level_has_its_known_answer(self, form):
        log_likelihood, mean = smooth(level(), Y, form)
        close(log_likelihood, -7.7339662)
        close(mean, SMOOTHED)

    def test_a_gap_adds_nothing_to_the_likelihood(self, form):
        close(smooth(level(), [1, NAN, 0, 3], form)[0], -6.1407476)
        assert smooth(level(), 4 * [NAN], form)[0] == 0

    def test_rescaling_the_data_rescales_the_answer(self, form):
        model = level(initial_cov=2e-12, transition_cov=1e-12, observation_cov=1e-12)
        log_likelihood, mean = smooth(model, 1e-6 * Y, form)
        close(log_likelihood, 47.5280761)
        close(1e6 * mean, SMOOTHED)

    def test_the_first_term_is_not_lost(self, form):
        model = level(initial_mean=100, initial_cov=1)
        close(smooth(model, [100, NAN, NAN, NAN], form)[0], -1.2655121)


def test_gaps_in_correlated_channels_have_their_known_answer_and_finite_gradients():
    model = level(
        transition_matrix=0.9,
        observation_matrix=[[1], [2]],
        observation_cov=[[1, 0.5], [0.5, 2]],
        observation_offset=[10, -10],
    )
    y = np.array([[11, -8], [NAN, -6], [NAN, NAN], [12, NAN]])
    ask = jax.jit(lambda m: (smc.smooth(m, y).mean, *jax.value_and_grad(smc.log_likelihood)(m, y)))
    mean, log_likelihood, gradient = jax.device_get(ask(model))
    close(log_likelihood, -7.0779793)
    close(mean[:, 0], [1.0640669, 1.7115182, 1.7369156, 1.781612])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_an_infinite_variance_is_a_diffuse_start_in_any_units():
    model = level(initial_cov=np.inf, transition_cov=1e12, observation_cov=1e12)
    close(smooth(model, 1e6 * Y)[1] / 1e6, [1.2380952, 1.4761905, 1.1904762, 2.0952381])


def test_a_vague_start_in_float32_warns_and_the_square_root_form_is_right(float32):
    matrix, noise = np.array([[1, 1], [0, 1]]), 1e-4 * np.eye(2)
    model = pair(
        initial_cov=1e6 * matrix @ matrix.T + noise,
        transition_matrix=matrix,
        transition_cov=noise,
        observation_matrix=[[1, 0]],
        observation_cov=0.01,
    )
    y = [1, 2.1, 2.9, 4.2]
    with pytest.raises(UserWarning, match=r"square-root.*jax_enable_x64"):
        smc.log_likelihood(model, y)
    found = jax.jit(lambda m: smc.log_likelihood(m, y, method=smc.Kalman("square-root")))(model)
    assert_allclose(found, -16.47961, atol=2e-3)


def test_a_level_that_float32_cannot_resolve_warns(float32):
    with pytest.raises(UserWarning, match="jax_enable_x64"):
        smc.log_likelihood(level(observation_offset=1e8), Y + 1e8)


def test_an_autoregression_without_observation_noise_smooths_to_its_data():
    model = pair(
        transition_matrix=[[0.5, 0.3], [1, 0]], observation_matrix=[[1, 0]], observation_cov=0
    )
    log_likelihood, mean = smooth(model.replace(initial_cov=model.stationary_cov), Y)
    close(log_likelihood, -8.826948, atol=1e-6)
    close(mean, Y)


def test_a_state_without_variance_changes_nothing():
    log_likelihood, mean = smooth(pair(), Y)
    close(log_likelihood, -7.7339662)
    close(mean, SMOOTHED)


@pytest.mark.parametrize("form", FORMS[:2])
def test_impossible_data_has_no_likelihood_and_names_its_step(form):
    model, method = level(transition_cov=0, observation_cov=0), smc.Kalman(form)
    close(smooth(model, 4 * [0.1], form)[0], -(np.log(4 * np.pi) + 0.01 / 2) / 2)
    posterior = smc.smooth(model, [0.1, 0.1, 0.2, 0.1], method=method)
    assert (posterior.log_likelihood, posterior.first_bad_step) == (-np.inf, 2)
    assert np.isnan(posterior.mean).all()


def test_an_invalid_traced_parameter_gives_nan():
    log_likelihood = jax.jit(lambda r: smc.log_likelihood(level(observation_cov=r), Y))
    assert np.isnan(log_likelihood(-0.1))


@pytest.mark.parametrize("form", FORMS[2:])
def test_a_form_that_cannot_serve_a_model_names_one_that_can(form):
    with pytest.raises(ValueError, match=r'singular. Use form="covariance"'):
        smooth(level(transition_cov=0, observation_cov=0), Y, form)


def test_varying_arrays_are_indexed_like_inputs():
    def varying(matrices, noises, **changes):
        rows = {"transition_matrix": matrices, "observation_cov": noises}
        return level(**{name: np.reshape(a, (4, 1, 1)) for name, a in rows.items()}, **changes)

    close(smooth(varying([1, 1, 1, 1], [1, 100, 1, 0.01]), Y)[0], -9.9744719)
    model = varying([7, 2, 3, 1], [1, 1, 1, 1], initial_cov=1, transition_cov=0)
    close(smooth(model, [NAN, NAN, 6, NAN])[1][:3], np.array([36, 72, 216]) / 37)


def test_an_input_moves_the_state_of_its_own_step_in_every_verb():
    @jax.jit
    def states(model, u):
        ahead = smc.forecast(model, Y[:1], 3, inputs=u[:1], future_inputs=u[1:]).states.mean
        return ahead, [
            smc.simulate(model, 4, inputs=u, key=KEY)[0],
            smc.filter(model, Y, inputs=u).mean,
            smc.smooth(model, Y, inputs=u).mean,
            smc.most_likely_path(model, Y, inputs=u),
            smc.sample_paths(model, Y, 1, inputs=u, key=KEY),
        ]

    model = level(initial_cov=0, transition_cov=0, transition_input_matrix=1)
    ahead, paths = jax.device_get(states(model, np.array([0.0, 1, 0, 0])))
    close(ahead.ravel(), [1, 1, 1])
    for path in paths:
        close(path.ravel(), [0, 1, 1, 1])


def test_one_step_is_a_series():
    model = level(observation_matrix=[[1], [2]], observation_cov=np.eye(2))
    log_likelihood, mean = smooth(model, [[1, 2]])
    close(log_likelihood, -3.2640974)
    close(mean, [0.9090909])


@pytest.mark.parametrize(
    ("changes", "y", "inputs", "message"),
    [
        (
            {"observation_matrix": [[1], [2]], "observation_cov": np.eye(2)},
            Y[:, None],
            None,
            "4, 1",
        ),
        ({"transition_input_matrix": 1}, Y, [0, 1], "2 rows but y has 4"),
        ({"transition_input_matrix": 1}, Y, [0, NAN, 0, 0], "not finite"),
        ({"transition_input_matrix": [[1, 1]]}, Y, Y, r"shape \(T, 2\)"),
        ({"transition_input_matrix": 1}, Y, None, "inputs"),
        ({}, Y, Y, "no matrix to apply"),
        ({}, [], None, "empty"),
        ({}, [1, np.inf], None, "infinite"),
        ({"observation_cov": -0.1}, Y, None, "observation_cov"),
        ({"transition_cov": np.eye(2)}, Y, None, r"transition_cov has shape \(2, 2\)"),
        ({"observation_cov": np.ones((3, 1, 1))}, Y, None, "3 steps, but 4"),
        ({"initial_cov": None}, Y, None, "diffuse=True"),
    ],
)
def test_bad_input_is_named(changes, y, inputs, message):
    with pytest.raises((ValueError, TypeError), match=message):
        smc.smooth(level(**changes), y, inputs=inputs)


def test_a_misspelt_name_in_fixed_is_an_error():
    with pytest.raises(ValueError, match="Did you mean 'transition_cov'"):
        smc.em_step(level(), Y, fixed=["transition_covs"])


def test_a_constant_channel_is_named():
    model = level(observation_matrix=[[1], [2]], observation_cov=np.eye(2))
    with pytest.raises(ValueError, match="Channel 1 of y is constant"):
        smc.em_step(model, np.outer(np.sin(np.arange(20)), [1, 0]))


def test_em_names_what_it_cannot_move():
    with pytest.raises(ValueError, match="observation_matrix acts where there is no noise"):
        smc.em_step(level(observation_cov=0), Y, fixed="observation_cov")


@pytest.mark.parametrize(("scale", "shift"), [(1e-7, 0), (1e7, 0), (1, 2000), (1e-16, 0)])
def test_a_diffuse_regression_in_float32_does_not_depend_on_units(float32, scale, shift):
    """A column as faint as float64's rounding counts as absent."""
    times, y = np.arange(30.0), np.random.default_rng(0).normal(size=30)
    rows = np.column_stack([np.ones(30), shift + scale * times])
    model = pair(transition_cov=np.zeros((2, 2)), observation_matrix=rows[:, None], diffuse=True)
    posterior = smc.smooth(model, y)
    rows = rows[:, : 1 + (scale > 1e-12)]
    weights, (square,), *_ = np.linalg.lstsq(rows, y)
    log_det = np.linalg.slogdet(rows.T @ rows)[1]
    close(posterior.log_likelihood, -(30 * np.log(2 * np.pi) + log_det + square) / 2, atol=1e-3)
    assert_allclose(np.asarray(posterior.mean)[0, : len(weights)], weights, rtol=1e-3)
    assert np.isinf(np.asarray(posterior.std)[0, 1]) == (scale < 1e-12)


def test_a_diffuse_direction_that_is_never_seen_leaves_the_limit_of_the_likelihood():
    """Only x[0] + 2 x[1] is seen. It is a local level whose first variance is 5 κ."""
    rows, y = np.tile([1.0, 2], (4, 1, 1)), Y
    posterior = smc.smooth(pair(observation_matrix=rows, diffuse=True), y)
    log_likelihood, mean = smooth(level(diffuse=True), y)
    close(posterior.log_likelihood, log_likelihood - np.log(5) / 2)
    close(np.asarray(posterior.mean) @ [1, 2], mean)
    assert np.isinf(posterior.std).all()
