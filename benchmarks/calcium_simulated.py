"""Spike inference on simulated neurons, whose truth is known.

python -m benchmarks.calcium_simulated [recovery drive saturation timing proposals coverage]
"""

import sys
import warnings

import jax
import numpy as np

import smcjax as smc
from smcjax.calcium import Calcium, infer_spikes
from tests.calcium import simulation

KEY, STEP = jax.random.key(0), 1 / 30


def recovery():
    """The default call, and EM on the whole state with closed-form M-steps, on 3,000 frames."""
    print("| A | τ | Hz | `infer_spikes`: A | τ | count | closed-form EM: A | τ |")
    print("|---|---|---|---|---|---|---|---|")
    cases = (1.0, 0.5, 1.0), (0.4, 1.0, 0.5), (0.3, 0.7, 2.0), (0.7, 1.5, 4.0), (5.0, 0.3, 0.3)
    for seed, (amplitude, tau, rate) in enumerate(cases, 100):
        spikes, _, dff = simulation.linear_neuron(seed, 3000, STEP, amplitude, tau, rate=rate)
        neuron = infer_spikes(dff, 1 / STEP, key=KEY)
        method = smc.Particles(64, proposal="model", smoother="mcmc")
        (start,) = Calcium(step=STEP, calcium_std=0.5).starting_points(dff, None)
        state = smc.fit_init(start, dff, key=KEY, method=method, optimizer=smc.EM())
        for _ in range(60):
            state = smc.fit_step(state)
        ours, whole = neuron.fit.model, state.model
        ratios = [ours.amplitude / amplitude, ours.tau / tau, neuron.spikes.sum() / spikes.sum()]
        ratios += [whole.amplitude / amplitude, whole.tau / tau]
        cells = " | ".join(f"{ratio - 1:+.1%}" for ratio in ratios)
        print(f"| {amplitude} | {tau} | {rate} | {cells} |", flush=True)


def drive():
    """A stimulus filter of five lags and a refractory term, from 6,000 frames."""
    weights, signal = (
        np.array([0.0, 0.8, 0.5, -0.4, -0.2]),
        np.random.default_rng(1).normal(size=6000),
    )
    stimulus = np.stack([np.roll(signal, lag) for lag in range(5)], axis=1)
    firing = {"drive": stimulus @ weights, "refractory": -2.0, "history_time": 0.1}
    spikes, _, dff = simulation.linear_neuron(0, 6000, STEP, rate=4.0, **firing)
    print(f"{spikes.sum()} spikes; filter {weights}, history weight -2")
    single = Calcium(step=STEP, history_weights=0.0, history_times=0.1)
    for name, model in {"one spike a step": single, "default": None}.items():
        found = infer_spikes(dff, 1 / STEP, key=KEY, stimulus=stimulus, model=model).fit.model
        print(f"{name}: {np.round(found.stimulus_filter, 2)}, {found.history_weights:.2f}")


def saturation():
    """The error in the count of each of 60 bursts, with the same model but for its saturation."""
    spikes, dff = simulation.saturating_neuron(0, 60, STEP)
    linear = Calcium(step=STEP, max_spikes=2, history_weights=0.0, history_times=0.1)
    models = {"linear": linear, "saturating": linear.replace(hill=1.5, half_saturation=30.0)}
    for name, model in (models | {"default": None}).items():
        counts = infer_spikes(dff, 1 / STEP, key=KEY, model=model).spikes.reshape(spikes.shape)
        print(
            f"{name}: {np.abs(counts.sum(1) - spikes.sum(1)).mean():.2f} spikes a burst", flush=True
        )


def timing():
    """Four steps to each of 1,000 frames at 10 Hz."""
    spikes, _, steps = simulation.linear_neuron(0, 4000, 0.025, 1.0, 0.5, 0.05, rate=1.0)
    for name, model in {"equal spikes": Calcium(step=0.025), "default": None}.items():
        neuron = infer_spikes(steps[3::4], 10, key=KEY, steps_per_frame=4, model=model)
        errors = simulation.timing_errors(spikes, neuron.spikes_by_step)
        ours, centre = (100 * a.mean() for a in errors)
        print(f"{name}: a mean error of {ours:.1f} ms, against {centre:.1f} for the frame's centre")


def coverage(count=40):
    """How often the 90% interval holds the total count, in random neurons of 3,000 frames."""
    print("| Neurons | Held | Settled, and held | Their median high / low | With an open end |")
    print("|---|---|---|---|---|")
    cases = [("faithful", True, False), ("misspecified", False, False)]
    for title, is_faithful, is_told in [*cases, ("misspecified, size given", False, True)]:
        seeds = (3000 if is_told else 1000) + np.arange(count)
        neurons, rows = [simulation.varied_neuron(a, 3000, is_faithful) for a in seeds], []
        for frame_rate in {one[2] for one in neurons}:
            spikes, dff, _, sizes = zip(*(a for a in neurons if a[2] == frame_rate), strict=True)
            with warnings.catch_warnings(action="ignore"):
                found = infer_spikes(
                    np.transpose(dff), frame_rate, key=KEY, amplitude=sizes if is_told else None
                )
            is_settled = np.char.startswith(found.status, "settled")
            rows.append([np.sum(spikes, axis=1), found.total_low, found.total_high, is_settled])
        truth, low, high, is_settled = map(np.concatenate, zip(*rows, strict=True))
        is_held = (low <= truth) & (truth <= high)
        print(
            f"| {title} | {is_held.sum()} of {len(truth)} | {is_settled.sum()}, "
            f"{is_held[is_settled].sum()} | {np.median(high[is_settled] / low[is_settled]):.2f} | "
            f"{np.sum((low == 0) | np.isinf(high))} |",
            flush=True,
        )


def proposals():
    """The variance of the log-likelihood over 100 keys, with 128 particles and 1,000 steps."""
    names = "bootstrap", "model", "mixture-kalman"
    print(f"| Model | {' | '.join(names)} | bootstrap / model |\n|---|---|---|---|---|")
    linear = Calcium(step=0.025, tau=0.5, obs_std=0.1, calcium_std=0.5)
    cases = {
        "linear": (linear, 1),
        "saturating": (linear.replace(hill=1.2, half_saturation=6.0), 1),
        "linear, four steps a frame": (linear, 4),
    }
    for title, (model, steps) in cases.items():
        y = np.array(smc.simulate(model, 1000, key=KEY)[1])
        y[np.arange(1000) % steps < steps - 1] = np.nan
        found = [variance(model, y, smc.Particles(128, proposal=name)) for name in names]
        cells = " | ".join(f"{a:.3g}" for a in (*found, found[0] / found[1]))
        print(f"| {title} | {cells} |", flush=True)


def variance(model, y, method):
    def estimate(key):
        return smc.log_likelihood(model, y, key=key, method=method)

    return jax.lax.map(estimate, jax.random.split(jax.random.key(1), 100)).var()


if __name__ == "__main__":
    warnings.simplefilter("always")
    studies = {f.__name__: f for f in (recovery, drive, saturation, timing, proposals, coverage)}
    for name in sys.argv[1:] or studies:
        print(f"\n{name}: {studies[name].__doc__}", flush=True)
        studies[name]()
