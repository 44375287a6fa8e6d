"""A number that the working precision cannot hold is refused, if the model would read it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smcjax as smc
from smcjax import dist

T = np.arange(8)
Y, ORIGIN = 0.5 * T + np.random.default_rng(0).normal(size=8), 1_700_000_000
RIGHT = stats.norm.logpdf(Y, 0.5 * T).sum()


class Trend(smc.Model):
    slope: float = 0.5
    time: object = smc.static(lambda u: u)

    def initial(self, u):
        return dist.Categorical(probs=jnp.ones(1))

    def transition(self, x, u):
        return self.initial(u)

    def observation(self, x, u):
        return dist.Normal(self.slope * self.time(u), 1.0)

    def default_method(self):
        return smc.ForwardBackward()


CALLS = {
    "series": lambda u: smc.log_likelihood(Trend(), Y, inputs=u),
    "pandas": lambda u: smc.fit(Trend(), pd.Series(Y), inputs=pd.Series(u)),
    "panel": lambda u: smc.smooth(Trend(), smc.Panel([Y, Y[:3]], [u, u[:3]])),
    "batch": lambda u: smc.fit_batch(Trend(), smc.Panel(Y[None], np.asarray(u)[None])),
    "future": lambda u: smc.forecast(Trend(), Y, 8, inputs=T, future_inputs=u),
    "simulate": lambda u: smc.simulate(Trend(), 8, inputs=u, key=jax.random.key(0)),
}


def test_an_input_of_three_billion_does_not_wrap_and_each_remedy_works(float32):
    model, u = Trend(slope=1e-9), np.full(8, 3_000_000_000)
    with pytest.raises(ValueError, match=r"3e\+09, which is beyond int32"):
        smc.log_likelihood(model, Y, inputs=u)
    with pytest.raises(ValueError, match="beyond int32"):
        smc.filter_init(model, 1.0, inputs=3_000_000_000)
    right = stats.norm.logpdf(Y, 3).sum()
    assert_allclose(smc.log_likelihood(model, Y, inputs=u.astype(float)), right, rtol=1e-6)
    with jax.enable_x64(True):
        assert_allclose(smc.log_likelihood(model, Y, inputs=u), right, rtol=1e-6)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    "u",
    [
        (2**31 + 1000 * T).astype(np.uint32),
        [-(2**40) * int(t) for t in T],
        ORIGIN + T,
        1.0 * ORIGIN + T,
        [10**30 + 10**20 * int(t) for t in T],
        1e39 * T,
    ],
    ids=["unsigned", "list", "timestamps", "float timestamps", "long", "overflow"],
)
def test_no_verb_takes_inputs_that_would_wrap_or_round_away(call, u, float32):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        CALLS[call](u)


def test_the_largest_unsigned_integers_do_not_wrap_in_double_precision():
    with pytest.raises(ValueError, match="beyond int64"):
        smc.log_likelihood(Trend(), Y, inputs=np.full(8, 2**63, np.uint64))


def test_a_traced_unsigned_input_that_wraps_gives_no_number(float32):
    log_likelihood = jax.jit(CALLS["series"])
    assert_allclose(log_likelihood(T.astype(np.uint32)), RIGHT, rtol=1e-6)
    assert not np.isfinite(log_likelihood((2**31 + T).astype(np.uint32)))


@pytest.mark.parametrize(
    ("time", "u"),
    [
        (lambda u: u - ORIGIN, ORIGIN + T),
        (lambda u: u % 100, ORIGIN + T),
        (lambda u: u[0], np.column_stack([T, 10**15 + T])),
        (lambda u: u["t"], {"t": T, "stamp": 1.0 * ORIGIN + T}),
    ],
    ids=["difference", "remainder", "unread column", "unread part"],
)
def test_large_inputs_are_taken_if_the_model_never_rounds_them(time, u, float32):
    assert_allclose(smc.log_likelihood(Trend(time=time), Y, inputs=u), RIGHT, rtol=1e-6)


@pytest.mark.parametrize("stamp", [ORIGIN + 1, ORIGIN + 1.0])
def test_a_stream_warns_of_a_whole_number_that_it_rounds(stamp, float32):
    with pytest.warns(UserWarning, match="cannot resolve"):
        smc.filter_init(Trend(), 1.0, inputs=stamp)


def test_timestamps_in_a_field_are_not_rounded_away(float32):
    class Timed(Trend):
        times: float = smc.param(per_step=True)

    assert Timed(times=3_000_000_000 * T).times[1] == 3e9
    with pytest.raises(ValueError, match=r"Timed\.times reaches 1\.7e\+09"):
        Timed(times=ORIGIN + T)
    noise = {"transition_cov": 1.0, "observation_cov": 1.0, "diffuse": True}
    with pytest.raises(ValueError, match="observation_matrix reaches"):
        rows = (ORIGIN + T).reshape(-1, 1, 1)
        smc.LinearGaussian(transition_matrix=1.0, observation_matrix=rows, **noise)
    assert Trend(slope=10**8 + T).slope[0] == 1e8  # a start needs no more digits


def test_a_panel_made_in_double_precision_is_checked_in_single():
    panel = smc.Panel([Y], [3_000_000_000 + T])
    with jax.enable_x64(False), pytest.raises(ValueError, match="beyond int32"):
        smc.log_likelihood(Trend(), panel)


@pytest.mark.parametrize("u", [T.astype("M8[s]"), T.astype("m8[s]"), [10**400] * 8])
def test_dates_and_boundless_integers_are_refused_by_name(u):
    with pytest.raises(TypeError, match="inputs is not a rectangular array of real numbers"):
        smc.log_likelihood(Trend(), Y, inputs=u)


@pytest.mark.slow
@pytest.mark.parametrize("u", [ORIGIN + T, 1.0 * ORIGIN + T, 3_000_000_000 + T])
def test_a_fit_to_timestamps_does_not_load_in_single_precision(u, tmp_path):
    smc.save(tmp_path / "fit", smc.fit(Trend(slope=1e-9), Y, inputs=u))
    with jax.enable_x64(False), pytest.raises(ValueError, match="needs double precision"):
        smc.load(tmp_path / "fit", Trend())
