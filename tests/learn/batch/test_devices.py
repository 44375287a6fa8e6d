import re
import socket

import jax
import numpy as np
import optax
import pytest

import smcjax as smc
from smcjax.calcium import Calcium
from smcjax.core.chunks import over_chunk
from smcjax.core.program import program
from smcjax.learn.state import steps_of_stage
from tests.accelerator.cases import Rotating, hmm, switching
from tests.examples import NoisyAR, noisy_ar_series
from tests.learn.batch import worker
from tests.learn.batch.cases import Autoregression, assert_same


def load(path):
    return smc.load(path, like=Autoregression())


@pytest.mark.slow
def test_four_accelerators_share_seven_series(fits, tmp_path):
    assert worker.exit_codes(worker.launch("accelerate", tmp_path, devices=4)) == [0]
    assert (tmp_path / "work0").read_text() == "4 devices, 7 series"
    assert_same(load(tmp_path / "fits0"), fits)


@pytest.mark.slow
def test_two_processes_share_seven_series(fits, joint, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [worker.launch("fit", tmp_path, rank, port) for rank in range(2)]
    assert worker.exit_codes(*processes) == [0, 0]
    for rank, count in enumerate([4, 3]):
        assert (tmp_path / f"work{rank}").read_text() == f"1 devices, {count} series"
        for name, wanted in {"fits": fits, "resumed": fits, "joint": joint}.items():
            assert_same(load(tmp_path / f"{name}{rank}"), wanted)


ADAM = optax.adam(0.1)
STEPS = {
    "covariance": (Rotating, smc.Kalman(), None),
    "square-root": (NoisyAR, smc.Kalman("square-root"), None),
    "information": (NoisyAR, smc.Kalman("information"), ADAM),
    "parallel": (NoisyAR, smc.Kalman("parallel"), smc.EM()),
    "extended": (NoisyAR, smc.ExtendedKalman(), None),
    "unscented": (NoisyAR, smc.UnscentedKalman(), None),
    "laplace": (NoisyAR, smc.LaplaceApproximation(), None),
    "forward-backward": (hmm, None, None),
    "grid": (NoisyAR, smc.Grid(-9, 9, 64), None),
    "particles": (smc.models.StochasticVolatility, smc.Particles(), None),
    "particle-em": (NoisyAR, smc.Particles(proposal="bootstrap"), smc.EM()),
    "rao-blackwell": (switching, None, ADAM),
    "mixture-kalman": (lambda: Calcium(step=0.1), None, None),
}


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.slow
def test_a_chunk_of_steps_lowers_for_cuda_without_callbacks_or_short_products(name, float32):
    model, method, optimizer = STEPS[name]
    options = {"method": method, "optimizer": optimizer, "key": jax.random.key(0)}
    state = smc.fit_init(model(), noisy_ar_series(20), **options)
    rows = (state, np.int32(5)), np.bool_(True)
    stacked = jax.tree.map(lambda a: jax.ShapeDtypeStruct((3, *a.shape), a.dtype), rows)
    leaves, structure = jax.tree.flatten(stacked)

    def chunk(*leaves):
        def steps(state, most):
            return program(steps_of_stage)(state, most, False)

        return jax.tree.leaves(over_chunk(steps, True)(*structure.unflatten(leaves)))

    text = jax.export.export(jax.jit(chunk), platforms=["cuda"])(*leaves).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert [call for call in calls if not call.startswith(("cu", "Sharding"))] == []
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)", text)
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []
    assert products or name != "covariance"
