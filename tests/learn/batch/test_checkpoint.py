import json
import signal
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
from smcjax.core.series import as_series
from smcjax.learn.batch import checkpoint, fit_batch, problem, sweep
from smcjax.learn.batch.data import Data
from tests.examples import NoisyAR, noisy_ar_series
from tests.learn.batch import cases, worker
from tests.learn.batch.cases import Autoregression, assert_same, series


@pytest.fixture
def fitted(monkeypatch):
    """The positions of the series whose fits have begun."""
    positions, groups = [], sweep.Sweeper._groups

    def counted(self, wanted, *arguments):
        positions.extend(wanted.tolist())
        return groups(self, wanted, *arguments)

    monkeypatch.setattr(sweep.Sweeper, "_groups", counted)
    return positions


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_results_of_an_unbroken_one(fits, tmp_path, fitted):
    assert worker.exit_codes(worker.launch("die", tmp_path)) == [-signal.SIGKILL]
    done = set(np.load(tmp_path / "checkpoint")["position"].tolist())
    assert 0 < len(done) < 7
    found = fit_batch(Autoregression(), smc.Panel(series()), checkpoint=tmp_path / "checkpoint")
    assert set(fitted) == set(range(7)) - done
    assert_same(found, fits)
    assert found[min(done)].summary() == fits[min(done)].summary()


def interrupt_at(monkeypatch, module, name, count):
    function, calls = getattr(module, name), iter(range(1, 1000))

    def interrupted(*arguments, **options):
        if next(calls) == count:
            raise KeyboardInterrupt
        return function(*arguments, **options)

    monkeypatch.setattr(module, name, interrupted)


def test_ctrl_c_keeps_and_returns_the_fits_so_far(fits, tmp_path, monkeypatch):
    options = {"checkpoint": tmp_path / "file", "chunk_size": 1}
    interrupt_at(monkeypatch, checkpoint.Checkpoint, "write", 4)
    with pytest.warns(UserWarning, match="3 interrupted"):
        partial = fit_batch(Autoregression(), smc.Panel(series()), **options)
    assert np.isnan(partial.model.phi[~partial.converged]).all()
    assert len(np.load(tmp_path / "file")["position"]) == 4
    assert_same(fit_batch(Autoregression(), smc.Panel(series()), **options), fits)


def test_a_joint_fit_resumes_at_its_last_step(joint, tmp_path, monkeypatch, fitted):
    options = {"checkpoint": tmp_path / "file", "shared": "phi"}
    fit_batch(Autoregression(), smc.Panel(series()), shared="phi")
    unbroken = len(fitted)
    interrupt_at(monkeypatch, checkpoint, "write_archive", 3)
    with pytest.raises(KeyboardInterrupt):
        fit_batch(Autoregression(), smc.Panel(series()), **options)
    fitted.clear()
    assert_same(fit_batch(Autoregression(), smc.Panel(series()), **options), joint)
    assert len(fitted) == unbroken - 3 * 7  # two passes of fits, and their derivatives between


def edited():
    class Autoregression(cases.Autoregression):
        def transition(self, x, u):
            return dist.Normal(self.phi * x, 2 * self.sigma)

    return Autoregression()


@pytest.mark.parametrize(
    ("changes", "difference"),
    [
        ({"panel": smc.Panel(series() | {"g": series()["g"] + 1e-9})}, "data"),
        ({"model": smc.models.AR()}, "model"),
        ({"model": edited()}, "the code of the model"),
        ({"model": Autoregression(phi=0.2)}, "starts"),
        ({"fixed": "mean"}, "fixed"),
        ({"shared": "mean"}, "shared"),
        ({"method": smc.Kalman("square-root")}, "method"),
        ({"optimizer": smc.Newton(0.1)}, "optimizer"),
        ({"max_iterations": 2}, "max_iterations"),
    ],
)
def test_the_checkpoint_of_another_run_is_refused(changes, difference, tmp_path):
    call = {"model": Autoregression(), "panel": smc.Panel(series()), "checkpoint": tmp_path / "a"}
    fit_batch(**call)
    before = (tmp_path / "a").read_bytes()
    with pytest.raises(ValueError, match=f"another run, which differs in {difference}"):
        fit_batch(**call | changes)
    assert (tmp_path / "a").read_bytes() == before


def test_edited_code_is_noticed_past_gaps_and_empty_series(tmp_path):
    late = np.where(np.arange(60) < 20, np.nan, series()["a"])
    panel = smc.Panel([np.full(60, np.nan), late, series()["b"]])
    cases.quietly(Autoregression(), panel, checkpoint=tmp_path / "a")
    with pytest.raises(ValueError, match="the code of the model"):
        fit_batch(edited(), panel, checkpoint=tmp_path / "a")


@pytest.mark.slow
def test_particles_resume_though_another_device_draws_other_numbers(tmp_path, fitted):
    call = NoisyAR(), smc.Panel([noisy_ar_series(30)])
    options = {"key": jax.random.key(0), "max_iterations": 1, "checkpoint": tmp_path / "a"}
    options["method"] = smc.Particles(128, proposal="bootstrap")
    cases.quietly(*call, **options)
    fitted.clear()
    with jax.threefry_partitionable(False):
        cases.quietly(*call, **options)
    assert not fitted

    class Edited(NoisyAR):
        def observation(self, x, u):
            return dist.Normal(x, 5 * self.noise)

    Edited.__name__ = "NoisyAR"
    with pytest.raises(ValueError, match="the code of the model"):
        fit_batch(Edited(), call[1], **options)


class Part(smc.Model):
    lag: int = smc.static(1)


class Nested(Autoregression):
    parts: Any = ()


@pytest.mark.parametrize(
    ("one", "other"), [(dist.Normal(0.0, 1.0), dist.Laplace(0.0, 1.0)), (Part(), Part(lag=2))]
)
def test_the_classes_and_static_fields_inside_a_model_identify_a_run(one, other):
    def identity(part):
        data, starts = Data(as_series(smc.Panel(series()), None)), [(Nested(parts={"a": part}),)]
        return checkpoint.identity(
            problem.Problem(data, starts, None, smc.Kalman(), None, {}, (), None, None)
        )

    assert identity(one) == identity(one.replace()) != identity(other)


def test_another_file_is_not_overwritten(tmp_path):
    (tmp_path / "a").write_text("1,2,3")
    with pytest.raises(ValueError, match="not a file of the format"):
        fit_batch(Autoregression(), smc.Panel(series()), checkpoint=tmp_path / "a")
    assert (tmp_path / "a").read_text() == "1,2,3"


def test_a_checkpoint_of_version_1_is_still_read(fitted, tmp_path):
    """Never write this file again: add another for a new version."""
    panel = smc.Panel([[1.0, 3, 2, 5, 4, 6, 5, 3], [0.0, 1, 3, 2, 2, 0]])
    (tmp_path / "a").write_bytes(Path(__file__).with_name("checkpoint-1.npz").read_bytes())
    found = fit_batch(Autoregression(), panel, checkpoint=tmp_path / "a")
    assert not fitted and json.loads(np.load(tmp_path / "a")["header"].tobytes())["version"] == 1
    model = found[1].model
    wanted = cases.exact(model.mean, model.phi, model.sigma, np.asarray(panel[1]))
    assert found.log_likelihood[1] == pytest.approx(float(wanted))
