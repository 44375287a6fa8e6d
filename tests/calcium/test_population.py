import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import smcjax as smc
from smcjax.calcium import Calcium, infer_spikes, passes, solve, sweep
from tests.calcium import simulation

KEY, MODEL = jax.random.key(0), Calcium(step=0.05)
NEURONS = [simulation.linear_neuron(seed, 400, 0.05) for seed in range(12)]
FRAMES = np.stack([dff for *_, dff in NEURONS], axis=1)
SCRIPT = """
import sys, jax
jax.config.update("jax_enable_x64", True)
from tests.calcium.test_population import *
sweep.num_cores = lambda: 2
infer_spikes(FRAMES, 20, key=KEY, model=MODEL, checkpoint=sys.argv[1])
"""


@pytest.fixture
def solved(monkeypatch):
    """The problems that are worked out, and not read from a checkpoint."""
    problems, real = [], sweep.solve
    monkeypatch.setattr(sweep, "solve", lambda *a: (problems.append(a[0]), real(*a))[1])
    return problems


def test_dead_traces_get_their_own_status_and_change_nothing_for_the_others(tmp_path, solved):
    (spikes, _, dff), blip = NEURONS[0], np.r_[np.ones(200), -1.0, np.ones(200)]
    dead = {"flat": np.ones(400), "blip": blip, "brief": dff[:20], "gaps": np.nan * dff}
    options = {"key": KEY, "model": MODEL, "checkpoint": tmp_path}
    with pytest.warns(UserWarning, match="for 4 of the neurons, first for 'flat'"):
        found = infer_spikes(dead | {"live": dff}, 20, **options)
    labels = [status.partition(":")[0] for status in found.status]
    assert labels == ["constant", "constant", "too short", "empty", "settled"]
    assert np.isnan(found.spikes[:4]).all() and np.isnan(found["flat"].fit.model.tau)
    assert found.total_low[4] <= spikes.sum() <= found.total_high[4]
    assert len(found.to_pandas().loc["brief"]) == 20
    assert_array_equal(infer_spikes(dff, 20, key=KEY, model=MODEL).spikes, found["live"].spikes)

    solved.clear()
    again = infer_spikes(dff, 20, **options)
    assert not solved and again.fit.summary() == found["live"].fit.summary()
    given = infer_spikes({"live": dff}, 20, amplitude={"live": 0.5}, **options)
    assert len(solved) == 1 and given[0].fit.model.amplitude == 0.5
    smc.save(tmp_path / "fit.npz", again.fit)
    assert smc.load(tmp_path / "fit.npz").model.tau == again.fit.model.tau


def test_helping_cores_change_nothing_and_the_bar_counts_their_passes(monkeypatch, capsys):
    threads, found, real = set(), [], passes.Passes._filter

    def filter_(*args):
        threads.add(threading.current_thread())
        return real(*args)

    monkeypatch.setattr(passes.Passes, "_filter", filter_)
    for cores in 1, 4:
        threads.clear()
        monkeypatch.setattr(sweep, "num_cores", lambda cores=cores: cores)
        found.append(infer_spikes(FRAMES[:, 0], 20, key=KEY, model=MODEL, progress=True))
        assert min(cores, 2) <= len(threads) <= cores
        assert "pass " in capsys.readouterr().err
    for name in "spikes", "spikes_std", "calcium_low", "total_low", "total_high", "collapsed":
        assert_array_equal(*(getattr(a, name) for a in found))


@pytest.mark.parametrize("dff", [[], np.ones(500)])
def test_one_dead_trace_has_a_status_too(dff):
    with pytest.warns(UserWarning, match="The spikes are in doubt. The trace"):
        neuron = infer_spikes(dff, 20, key=KEY)
    assert neuron.status.startswith(("empty", "constant")) and neuron.spikes.shape == (len(dff),)


@pytest.mark.filterwarnings("ignore:The spikes are in doubt")
def test_a_trace_without_frames_has_a_row_beside_the_others():
    traces = {"none": np.zeros(0), "brief": FRAMES[:20, 0]}
    found = infer_spikes(traces, 20, key=KEY, stimulus=traces, steps_per_frame=2, fixed=None)
    assert found.spikes_by_step.shape == (2, 20, 2)


@pytest.mark.filterwarnings("ignore:The spikes are in doubt")
def test_a_damaged_checkpoint_is_worked_out_again(tmp_path, solved):
    infer_spikes(np.ones(200), 20, key=KEY, checkpoint=tmp_path)
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    for _ in range(2):
        infer_spikes(np.ones(200), 20, key=KEY, checkpoint=tmp_path)
    assert len(solved) == 2


@pytest.mark.filterwarnings("ignore:The spikes are in doubt")
def test_a_checkpoint_tells_when_a_subclass_was_edited(tmp_path, solved, monkeypatch):
    def diverge(*_):
        raise FloatingPointError

    def raised(by):
        class Raised(Calcium):
            def observation(self, x, u):
                plain = super().observation(x, u)
                return smc.dist.Normal(plain.loc + by, plain.scale)

        return Raised(step=0.05, rise=0.03)

    monkeypatch.setattr(solve, "_by_verbs", diverge)
    for by, count in (0.1, 1), (0.1, 1), (0.2, 2):
        neuron = infer_spikes(FRAMES[:, 0], 20, key=KEY, model=raised(by), checkpoint=tmp_path)
        assert len(solved) == count and neuron.status.startswith("stalled")


@pytest.mark.filterwarnings("ignore:The spikes are in doubt")
def test_each_neuron_is_worked_out_with_the_settings_of_the_caller(monkeypatch):
    seen, real, device = [], sweep.solve, jax.devices()[-1]
    monkeypatch.setattr(
        sweep, "solve", lambda *a: (seen.append(jax.default_device.value), real(*a))[1]
    )
    with jax.default_device(device):
        infer_spikes(np.ones((200, 2)), 20, key=KEY)
    assert seen == [device, device]


def test_ctrl_c_stops_the_neurons_at_work_and_starts_no_others(monkeypatch, request):
    stopped = []
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def wait(problem, seed, crew, progress):
        if np.array_equal(problem.trace.dff, FRAMES[:, 0]):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        stopped.append(crew.stops[0].wait(20))
        raise KeyboardInterrupt

    monkeypatch.setattr(sweep, "solve", wait)
    monkeypatch.setattr(sweep, "num_cores", lambda: 2)
    with pytest.raises(KeyboardInterrupt):
        infer_spikes(FRAMES, 20, key=KEY, model=MODEL)
    assert all(stopped) and len(stopped) < 12


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The spikes are in doubt")
def test_a_killed_population_goes_on_to_the_same_answer(tmp_path, solved):
    command, root = [sys.executable, "-c", SCRIPT, tmp_path], Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root) as process:
        while process.poll() is None and len(list(tmp_path.glob("*.npz"))) < 2:
            time.sleep(0.02)
        process.kill()
    num_done = len(list(tmp_path.glob("*.npz")))
    assert 2 <= num_done < 12
    resumed = infer_spikes(FRAMES, 20, key=KEY, model=MODEL, checkpoint=tmp_path)
    assert len(solved) == 12 - num_done
    whole = infer_spikes(FRAMES, 20, key=KEY, model=MODEL)
    for name in "spikes", "spikes_std", "calcium_low", "total_high", "status":
        assert_array_equal(getattr(resumed, name), getattr(whole, name))
