import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import smcjax as smc
from smcjax.calcium import Calcium, infer_spikes, passes, sizes, solve, start, traces
from smcjax.calcium.learning import BRIEF, learn
from smcjax.calcium.passes import Passes, Smoothed
from smcjax.core.transform import resolve_fixed
from smcjax.learn.row import Row
from smcjax.learn.status import Status, Verdict
from tests.calcium import simulation

KEY = jax.random.key(0)
SPIKES, CLEAN, DFF = simulation.linear_neuron(0, 768, 0.05)
SIMPLE = Calcium(step=0.05)


@pytest.mark.slow
def test_the_default_call_recovers_a_neuron_through_gaps_and_a_drift(float32):
    trend = 0.3 * np.sin(np.arange(768) / 200)
    dff = pd.Series(1000 * (DFF + trend), pd.RangeIndex(5, 773))
    dff.iloc[[0, 100, 101, 102, 400]] = np.nan
    neuron = infer_spikes(dff, 20, key=KEY)
    assert neuron.fit.status.startswith("settled")
    np.testing.assert_allclose(
        [neuron.fit.model.amplitude, neuron.fit.model.tau], [500, 0.6], rtol=0.1
    )
    assert np.corrcoef(neuron.spikes, SPIKES)[0, 1] > 0.95
    assert abs(neuron.spikes.sum() / SPIKES.sum() - 1) < 0.1
    truth = 1000 * (CLEAN + trend)
    assert 0.8 < np.mean((neuron.calcium_low < truth) & (truth < neuron.calcium_high)) < 0.98
    assert np.std(neuron.baseline - 1000 * trend) < 50
    assert np.mean(np.abs(neuron.spikes - SPIKES) <= 3 * neuron.spikes_std + 0.01) > 0.99
    table = neuron.to_pandas()
    assert table.index.equals(dff.index) and table.drop(columns="dff").notna().all(axis=None)


@pytest.mark.slow
def test_four_steps_a_frame_time_spikes_within_it_and_recover_the_drive():
    stimulus = np.random.default_rng(1).normal(size=3072)
    firing = {"drive": 0.7 * stimulus, "refractory": -2.0, "history_time": 0.2}
    spikes, _, steps = simulation.linear_neuron(2, 3072, 0.025, 1.0, 0.4, 0.04, 3.0, **firing)
    model = Calcium(step=0.025, history_weights=0.0, history_times=0.2)
    neuron = infer_spikes(
        steps[3::4], 10, key=KEY, stimulus=stimulus, steps_per_frame=4, model=model
    )
    ours, centre = simulation.timing_errors(spikes, neuron.spikes_by_step)
    assert ours.mean() < 0.6 * centre.mean()
    np.testing.assert_allclose(neuron.spikes, spikes.reshape(-1, 4).sum(axis=1), atol=0.2)
    assert np.median(neuron.spikes_std[neuron.spikes > 0.5]) < 0.1  # though the step is in doubt
    assert abs(neuron.fit.model.stimulus_filter - 0.7) < 0.25  # 3 standard errors, for 150 spikes
    assert abs(neuron.fit.model.history_weights + 2) < 1
    assert neuron.collapsed.shape == (768,) and neuron.collapsed.mean() < 0.01


@pytest.mark.slow
def test_saturation_counts_bursts_better_than_a_line():
    spikes, dff = simulation.saturating_neuron(0, 12, 0.05)

    def error(model):
        counts = infer_spikes(dff, 20, key=KEY, model=model).spikes.reshape(spikes.shape)
        return np.abs(counts.sum(axis=1) - spikes.sum(axis=1)).mean()

    assert error(SIMPLE.replace(hill=1.5, half_saturation=30.0)) < error(SIMPLE) / 2


@pytest.mark.slow
def test_each_of_many_neurons_has_its_own_fit_and_one_without_signal_is_named():
    other = simulation.linear_neuron(1, 700, 0.05, amplitude=2.0, tau=0.3)
    silent = np.random.default_rng(0).normal(size=768)
    with pytest.warns(UserWarning, match="for 1 of the neurons, first for 'silent'. No transient"):
        found = infer_spikes({"a": DFF, "b": other[2], "silent": silent}, 20, key=KEY, model=SIMPLE)
    assert found.names == ("a", "b", "silent") and found["b"] is found[1]
    assert np.corrcoef(found["a"].spikes, SPIKES)[0, 1] > 0.95
    padded = np.r_[other[0], np.full(68, np.nan)]  # nothing before frame 0 can show a jump into it
    np.testing.assert_allclose(found.spikes[1, 1:], padded[1:], atol=0.05)
    assert len(found.to_pandas().loc["b"]) == 700


@pytest.mark.slow
def test_activity_whose_single_spikes_are_lost_in_the_noise_is_called_unsure():
    truth = SIMPLE.replace(amplitude=0.02, tau=1.0, baseline=0.2, obs_std=0.1, rate=8.0)
    dff = simulation.linear_neuron(0, 768, 0.05, 0.02, 1.0, rate=8.0)[2]
    with pytest.warns(UserWarning, match="One spike is lost in the noise"):
        infer_spikes(dff, 20, key=KEY, model=truth, fixed=("amplitude", "tau"))


def test_spikes_that_were_counted_twice_are_merged():
    halved = Calcium(step=0.05, amplitude=0.25, tau=0.6, baseline=0.2, obs_std=0.1, rate=1.5)
    halved = halved.replace(max_spikes=2, burst=0.8)
    passes, held = Passes(halved, DFF, None), resolve_fixed(halved, ())
    stuck = learn(passes, halved, held, BRIEF)
    assert stuck.model.amplitude < 0.3
    found, scales = sizes.explore(passes, stuck, held)
    fewest, most = scales()
    np.testing.assert_allclose(found.model.amplitude, 0.5, rtol=0.05)
    assert 0.9 < fewest <= 1 <= most


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*hardly tells the firing rate")
def test_a_faint_neuron_is_counted_up_to_scale_and_better_once_more_is_known(float32):
    spikes, _, dff = simulation.linear_neuron(3, 2000, 0.05, amplitude=0.1, tau=0.5, rate=4.0)
    model = SIMPLE.replace(baseline=0.2, calcium_std=0.05)
    options = {"key": KEY, "model": model, "fixed": ("baseline", "calcium_std")}
    with pytest.warns(UserWarning, match="give it as amplitude"):
        unsure = infer_spikes(dff, 20, key=KEY, model=model)
    assert unsure.status.startswith("up to scale")
    assert unsure.total_low < spikes.sum() < unsure.total_high
    known = infer_spikes(dff, 20, amplitude=0.1, **options)
    assert known.fit.model.amplitude == np.float32(0.1)
    assert known.total_low < spikes.sum() < known.total_high < 3 * known.total_low < np.inf
    assert unsure.total_high > 3 * unsure.total_low


@pytest.mark.slow
def test_a_subclass_is_fitted_by_its_own_equations():
    class Raised(Calcium):
        def observation(self, x, u):
            plain = super().observation(x, u)
            return smc.dist.Normal(plain.loc + 0.15, plain.scale)

    neuron = infer_spikes(DFF, 20, key=KEY, model=Raised(step=0.05))
    assert abs(neuron.fit.model.baseline - 0.05) < 0.03 and np.isnan(neuron.total_low)
    assert np.corrcoef(neuron.spikes, SPIKES)[0, 1] > 0.95


@pytest.mark.filterwarnings("ignore:The spikes are in doubt")
def test_the_general_fit_hands_on_its_errors_and_its_optimizer(monkeypatch):
    class Whole(Calcium):
        def default_method(self):
            return smc.Particles(64, proposal="model")

    def by_verbs(problem, *_):
        row = Row.blank(0, problem.model, Verdict(Status.CONVERGED))
        row = row._replace(covariance=4 * np.eye(len(row.estimates)), log_likelihood_error=0.25)
        draws = 3 * [np.c_[SPIKES, SPIKES]]
        smoothed = Smoothed(0.0, 1.0 * SPIKES, 0 * SPIKES, *draws, SPIKES < 0)
        histories = row.history, row.parameter_history
        return solve._Fitted(problem.model, row.verdict, *histories, smoothed, row=row)

    monkeypatch.setattr(solve, "_by_verbs", by_verbs)
    neuron = infer_spikes(DFF, 20, key=KEY, model=Whole(step=0.05, amplitude=0.01))
    assert neuron.fit.std_errors.tau == 2 and neuron.fit.log_likelihood_error == 0.25
    assert isinstance(neuron.fit._state._optimizer, smc.Newton)
    assert neuron.status.startswith("up to scale") and "nan" not in neuron.status


def test_a_few_plain_spikes_of_a_known_size_are_counted_without_doubt():
    frames = np.arange(600)
    dff = np.convolve(np.isin(frames, [50, 130, 210]), 0.9**frames)[:600]
    dff += 0.05 * np.random.default_rng(0).normal(size=600)
    neuron = infer_spikes(dff, 20, key=KEY, model=SIMPLE.replace(max_spikes=2), amplitude=1)
    assert neuron.status == "settled" and 2 <= neuron.total_low <= 3 <= neuron.total_high <= 4


def test_a_size_in_other_units_is_suspected():
    with pytest.warns(UserWarning, match="amplitude is in the units of dff"):
        infer_spikes(DFF[:300], 20, key=KEY, model=SIMPLE.replace(max_spikes=2), amplitude=50)


def test_a_collapse_in_any_run_of_the_smoother_is_flagged(monkeypatch):
    runs = itertools.count()
    monkeypatch.setattr(passes, "is_collapsed", lambda ess, _: np.arange(len(ess)) == next(runs))
    collapsed = Passes(SIMPLE, DFF, None).smooth(SIMPLE, 12).collapsed
    assert np.flatnonzero(collapsed).tolist() == list(range(16))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The spikes are in doubt")
def test_a_known_size_leaves_the_curve_and_the_peak_in_doubt(float32):
    spikes, dff, frame_rate, peak = simulation.varied_neuron(1007, 3000, False)
    neuron = infer_spikes(dff, frame_rate, key=KEY, amplitude=peak)
    assert 0.5 * spikes.sum() < neuron.total_low <= spikes.sum() <= neuron.total_high


def test_a_stray_frame_is_named_in_the_status():
    dff = np.where(np.arange(300) == 99, 1e3, DFF[:300])
    model = SIMPLE.replace(max_spikes=2)
    with pytest.warns(UserWarning, match="Frame 99 is far above"):
        neuron = infer_spikes(dff, 20, key=KEY, model=model, fixed=model._dynamic)
    assert neuron.status.startswith("stray frame")
    fast = simulation.linear_neuron(0, 768, 0.1, amplitude=9.0, tau=0.15)[2]
    assert not traces.strays(fast).any()


def test_merged_spikes_keep_the_curve_of_saturation():
    halved = SIMPLE.replace(hill=1.0, half_saturation=8.0)  # S ∝ B / (B + 10), so B / (B + 5) after
    merged, spikes = SIMPLE.replace(**sizes.same_curve(halved, 2.0)), np.arange(1.0, 7.0)
    found = merged.observation({"calcium": spikes}, None).loc
    np.testing.assert_allclose(found, 6 * spikes / (spikes + 5), rtol=0.03)


def test_dropouts_become_gaps_and_nothing_else_does():
    dff = simulation.linear_neuron(0, 768, 0.1, amplitude=9.0, tau=0.3, rate=4.0)[2]
    dff[[0, 300, 301]] = -100
    assert np.flatnonzero(np.isnan(traces.checked(dff, None, 1).y)).tolist() == [0, 300, 301]


def test_a_pulse_is_found_in_the_spectrum_and_none_in_spikes_or_noise():
    dff = simulation.linear_neuron(0, 3000, 0.02)[2]
    assert start.rhythm_of(dff, 50) is None
    assert start.rhythm_of(dff + 0.05 * np.sin(2 * np.pi * 7 * 0.02 * np.arange(3000)), 50) == 7


@pytest.mark.parametrize(
    ("dff", "options", "message"),
    [
        (np.stack([DFF, DFF]), {}, "time must be on the first axis"),
        (pd.DataFrame([DFF, DFF]), {}, "time must be on the first axis"),
        (pd.DataFrame(np.c_[DFF, DFF], columns=["a", "a"]), {}, "of the same name"),
        (np.r_[DFF, np.inf], {}, "infinite at index 768"),
        (DFF, {"frame_rate": 0}, "frames in a second"),
        (DFF, {"stimulus": DFF[1:]}, "a row for each frame"),
        (DFF, {"model": Calcium(step=0.1)}, "model.step is 0.1 s"),
        (DFF, {"fixed": "tau"}, "Pass model="),
        (DFF, {"amplitude": -1}, "Give the positive rise"),
        (DFF, {"amplitude": [1, 2]}, "one for each"),
        ({"a": DFF}, {"amplitude": {"b": 1}}, "amplitude names 'b'"),
        (DFF, {"checkpoint": __file__}, "Give a folder"),
    ],
)
def test_a_trace_that_cannot_be_used_gets_a_clear_message(dff, options, message):
    with pytest.raises(ValueError, match=message):
        infer_spikes(dff, **({"frame_rate": 20} | options), key=KEY)
