"""A checkpoint of `infer_spikes`, as its first release wrote it, is still found and read whole.

`neurons/` has the trace, and the file that `inferred` left in each precision. Never write them
again. A file's name hashes the starting model, so another start would leave users' files unread.
"""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import smcjax as smc
from smcjax.calcium import sweep

FOLDER = Path(__file__).with_name("neurons")
FIELDS = (
    *("spikes", "spikes_std", "spikes_by_step", "calcium", "calcium_low", "calcium_high"),
    *("baseline", "collapsed", "status", "total_low", "total_high"),
)


def inferred(checkpoint):
    dff = np.load(FOLDER / "dff.npy")
    return smc.calcium.infer_spikes(dff, 20, key=jax.random.key(0), checkpoint=checkpoint)


@pytest.mark.filterwarnings("ignore:The spikes are in doubt")
def test_a_finished_neuron_is_read_and_not_fitted_again(precision, tmp_path, monkeypatch):
    monkeypatch.setattr(sweep, "solve", lambda *_: pytest.fail("The file was not read."))
    neuron = inferred(shutil.copytree(FOLDER / precision, tmp_path / precision))
    (path,) = (FOLDER / precision).iterdir()
    with np.load(path) as file:
        for name in FIELDS:
            assert_array_equal(getattr(neuron, name), file[name], err_msg=name)
        assert_array_equal(neuron.fit.to_pandas()["estimate"], file["estimates"])
        assert_array_equal(neuron.fit.history, file["history"])
        assert neuron.fit.log_likelihood == file["log_likelihood"]
    assert neuron.fit.model.tau == pytest.approx(0.6, rel=0.2)  # as simulated
