"""Neurons simulated in NumPy, with the amplitude in the calcium and not in the observation."""

import numpy as np
from scipy import signal


def spike_train(rng, size, step, rate, drive=0.0, refractory=0.0, history_time=1.0):
    spikes, history = np.zeros(size, int), 0.0
    for t, log_gain in enumerate(np.broadcast_to(drive, size)):
        intensity = rate * np.exp(log_gain + refractory * history)
        spikes[t] = rng.random() < 1 - np.exp(-step * intensity)
        history = (1 - step / history_time) * history + spikes[t]
    return spikes


def calcium(rng, spikes, step, jump, tau, noise):
    """Above its resting level."""
    levels, level = np.zeros(len(spikes)), 0.0
    for t, n in enumerate(spikes):
        level += -step / tau * level + jump * n + noise * np.sqrt(step) * rng.normal()
        levels[t] = level
    return levels


def linear_neuron(seed, size, step, amplitude=0.5, tau=0.6, noise=0.1, rate=1.5, **firing):
    """Its spikes, its fluorescence without noise, and with."""
    rng = np.random.default_rng(seed)
    spikes = spike_train(rng, size, step, rate, **firing)
    clean = 0.2 + calcium(rng, spikes, step, amplitude, tau, 0.05 * amplitude)
    return spikes, clean, clean + noise * rng.normal(size=size)


def saturating_neuron(seed, num_bursts, step):
    """Bursts of 1 to 8 spikes, one every 3 s, whose response is half saturated at 4 spikes."""
    rng = np.random.default_rng(seed)
    spikes = np.zeros((num_bursts, round(3 / step)), int)
    for burst in spikes:
        burst[10 + rng.choice(12, rng.integers(1, 9), replace=False)] = 1
    level = 1.0 + calcium(rng, spikes.ravel(), step, 1.0, 0.6, 0.05)
    return spikes, 3 * level / (level + 4) + 0.02 * rng.normal(size=spikes.size)


def timing_errors(spikes, by_step):
    """In frames, for each lone spike: of its expected time, and of its frame's centre."""
    truth, steps = spikes.reshape(by_step.shape), np.arange(by_step.shape[1])
    lone = truth.sum(axis=1) == 1
    found, true = by_step[lone] @ steps / by_step[lone].sum(axis=1), truth[lone] @ steps
    return np.abs(found - true) / len(steps), np.abs(steps.mean() - true) / len(steps)


def varied_neuron(seed, size, is_faithful, frame_rates=(10, 15, 30, 60)):
    """A random neuron's spikes, trace, frame rate and response to one spike. The noise is 1.

    A faithful one has equal Poisson spikes and a linear response. The others have what the model
    lacks: spikes between frames and in bursts, a rate that wanders, log-normal sizes, two decays, a
    power law, a smooth drift, and noise that is heavy-tailed and correlated.
    """
    rng = np.random.default_rng([seed, is_faithful])

    def between(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high)))

    frame_rate, amplitude = rng.choice(frame_rates), between(0.7, 8)
    tau, rate = between(0.25, 1.5), between(0.2, 4)
    if is_faithful:
        spikes = rng.poisson(rate / frame_rate, size)
        level = calcium(rng, spikes, 1 / frame_rate, amplitude, tau, 0.05 * amplitude)
        return spikes, level + rng.normal(size=size), frame_rate, amplitude
    fine, step = 8, 1 / (8 * frame_rate)

    def wandering(seconds):
        kept = np.exp(-step / seconds)
        return signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=fine * size))

    spikes = rng.poisson(step * rate / 2 * np.exp(0.7 * wandering(2.0)))
    leaders, burstiness = np.flatnonzero(spikes), rng.uniform(0, 0.6)
    while len(leaders := leaders[rng.random(len(leaders)) < burstiness]):
        leaders = leaders + np.ceil(rng.gamma(2, 0.01, len(leaders)) / step).astype(int)
        np.add.at(spikes, leaders[leaders < len(spikes)], 1)
    times, slow = step * np.arange(round(12 * tau / step)), rng.uniform(0, 0.2)
    shape = (1 - slow) * np.exp(-times / tau) + slow * np.exp(-times / (3 * tau))
    shape *= 1 - np.exp(-(times + step) / between(0.005, 0.06))
    sizes = spikes * rng.lognormal(0, rng.uniform(0.05, 0.3), len(spikes))
    level = np.maximum(signal.fftconvolve(sizes, shape / shape.max())[: len(spikes)], 0)
    level, ceiling = level ** rng.uniform(1, 1.4), between(10, 100)
    clean = amplitude * level * (ceiling + 1) / (ceiling + level) + wandering(30.0)
    noise = signal.lfilter([1], [1, -rng.uniform(0, 0.2)], 0.87 * rng.standard_t(8, size))
    return (
        spikes.reshape(size, fine).sum(axis=1),
        clean[fine - 1 :: fine] + noise,
        frame_rate,
        amplitude,
    )
