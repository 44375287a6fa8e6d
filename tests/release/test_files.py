"""The files that the release wrote still open, hold the same numbers, and go on."""

import json
import shutil

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smcjax as smc
from smcjax.cli import main
from tests.release import cases
from tests.release.cases import FOLDER, numbers

RECORDED = json.loads((FOLDER / "recorded.json").read_text())
# In standard errors. A particle fit's Monte Carlo error is about a tenth of one, in each release.
EXACT, MONTE_CARLO = 0.01, 0.4


def assert_same_maximum(fit, recorded, tolerance):
    found = numbers(fit)
    assert found["converged"] and found["names"] == recorded["names"]
    gaps = np.subtract(found["estimates"], recorded["estimates"]) / recorded["std_errors"]
    assert_allclose(gaps, 0, atol=tolerance)
    assert_allclose(found["std_errors"], recorded["std_errors"], rtol=tolerance)
    error = np.hypot(found["log_likelihood_error"], recorded["log_likelihood_error"])
    assert abs(found["log_likelihood"] - recorded["log_likelihood"]) < 0.01 + 4 * error


def test_a_model_has_its_parameters_and_its_likelihood():
    model = smc.load(FOLDER / "model.npz")
    jax.tree.map(assert_array_equal, model, cases.model())
    assert_allclose(smc.log_likelihood(model, cases.NILE), RECORDED["model"], rtol=1e-9)


@pytest.mark.parametrize("name", ["exact_fit", "particle_fit"])
def test_a_fit_has_the_numbers_that_were_saved(name):
    fit = smc.load(FOLDER / f"{name}.npz")
    np.testing.assert_equal(numbers(fit), RECORDED[name])
    assert all(entry in fit.summary() for entry in RECORDED[name]["names"])


@pytest.mark.parametrize(("name", "tolerance"), [("exact_fit", 1e-6), ("particle_fit", 0.4)])
def test_a_fit_has_its_states(name, tolerance):
    posterior = smc.load(FOLDER / f"{name}.npz").posterior
    mean, std = np.array(RECORDED[f"{name} states"])
    assert_allclose((posterior.mean[::25] - mean) / std, 0, atol=tolerance)
    assert_allclose(posterior.std[::25], std, rtol=tolerance)


@pytest.mark.parametrize(
    ("name", "tolerance"), [("exact_fit", EXACT), ("particle_fit", MONTE_CARLO)]
)
@pytest.mark.slow
def test_a_fit_resumes_to_the_same_maximum(name, tolerance):
    fit = smc.load(FOLDER / f"{name}.npz").resume()
    assert_same_maximum(fit, RECORDED[f"{name} resumed"], tolerance)


@pytest.mark.parametrize(
    ("name", "tolerance"), [("exact_batch", EXACT), ("particle_batch", MONTE_CARLO)]
)
@pytest.mark.slow
def test_a_checkpoint_keeps_its_finished_series_and_fits_the_other(name, tolerance, tmp_path):
    """It is refused unless the call's identity and the probe of its likelihood are as they were."""
    with np.load(FOLDER / f"{name}.npz") as file:
        (finished,) = file["position"]
        assert np.isfinite(float(json.loads(file["header"].tobytes())["probe"]["value"]))
    fits = getattr(cases, name)(shutil.copy(FOLDER / f"{name}.npz", tmp_path))
    np.testing.assert_equal(numbers(fits[finished]), RECORDED[name][finished])
    assert_same_maximum(fits[1 - finished], RECORDED[name][1 - finished], tolerance)


@pytest.mark.slow
def test_a_joint_checkpoint_goes_on_from_its_step_to_the_same_maximum(tmp_path):
    path = shutil.copy(FOLDER / "joint_batch.npz", tmp_path)
    with np.load(path) as file:
        assert file["joint_progress"][0] == 1
    for fit, recorded in zip(cases.joint_batch(path), RECORDED["joint_batch"], strict=True):
        assert_same_maximum(fit, recorded, EXACT)


@pytest.mark.slow
def test_a_checkpoint_resumes_though_from_data_now_gives_other_starts(tmp_path):
    fits = cases.hmm_batch(shutil.copy(FOLDER / "hmm_batch.npz", tmp_path))
    with np.load(FOLDER / "hmm_batch.npz") as file:
        (finished,) = file["position"]
    np.testing.assert_equal(numbers(fits[finished]), RECORDED["hmm_batch"][finished])
    assert fits.log_likelihood == pytest.approx(
        [a["log_likelihood"] for a in RECORDED["hmm_batch"]]
    )


def assert_holds(new, old):
    """`new` has all that is in `old`, and perhaps more keys."""
    assert type(new) is type(old)
    if isinstance(old, dict):
        for name in old:
            assert_holds(new[name], old[name])
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == (pytest.approx(old, rel=5e-3) if isinstance(old, float) else old)


def test_the_command_writes_all_that_it_wrote_in_parameters_json(tmp_path):
    assert main([*cases.COMMAND, str(tmp_path)]) == 0
    new, old = (json.loads((a / "parameters.json").read_text()) for a in (tmp_path, FOLDER))
    assert_holds(new, old)
