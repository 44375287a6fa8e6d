import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import smcjax as smc
from smcjax.calcium import Calcium, infer_spikes, sweep
from tests.calcium import simulation

KEY, MODEL = jax.random.key(0), Calcium(step=0.05)
NEURONS = [simulation.linear_neuron(seed, 400, 0.05) for seed in range(12)]
FRAMES = np.stack([dff for *_, dff in NEURONS], axis=1)
SCRIPT = """
import sys, jax
jax.config.update("jax_enable_x64", True)
from tests.calcium.test_population import *
sweep._num_cores = lambda: 2
infer_spikes(FRAMES, 20, key=KEY, model=MODEL, checkpoint=sys.argv[1])
"""


@pytest.fixture
def solved(monkeypatch):
    """The problems that are worked out, and not read from a checkpoint."""
    problems, solve = [], sweep.solve
    monkeypatch.setattr(sweep, "solve", lambda *a: (problems.append(a[0]), solve(*a))[1])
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


@pytest.mark.parametrize("dff", [[], np.ones(500)])
def test_one_dead_trace_has_a_status_too(dff):
    with pytest.warns(UserWarning, match="The spikes are in doubt. The trace"):
        neuron = infer_spikes(dff, 20, key=KEY)
    assert neuron.status.startswith(("empty", "constant")) and neuron.spikes.shape == (len(dff),)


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
