"""The extended Kalman step of `Calcium`, given the spikes, written out entry by entry.

The state is (C, B, D), and then the two parts of R if there is a ripple. Every entry of its mean
and covariance is an array of its own, over particles or over models, so that a step is a few
elementwise kernels. A part that a model leaves out has constants that give it no effect.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

CALCIUM, BOUND, DRIFT, RIPPLE = 0, 1, 2, 3


class Constants(NamedTuple):
    """What one step needs of one or more models, which lie along the last axis.

    Fluorescence is in some `unit`, and is counted from the `origin` of the trace.
    """

    retained: Any
    binding: Any
    initial_variance: Any
    calcium_variance: Any
    spike_variance: Any
    drift_variance: Any
    shift_variance: Any
    log_shift: Any
    log_no_shift: Any
    baseline: Any
    scale: Any
    hill: Any
    resting: Any
    saturation: Any
    noise_variance: Any
    noise_slope: Any
    log_rate: Any
    log_no_burst: Any
    stimulus_filter: Any
    history_weights: Any
    history_retained: Any
    ripple: Any  # ρ cos, ρ sin, the variance of a step and that of the process; or None

    @staticmethod
    def of(values: Mapping[str, np.ndarray], origin: float, unit: float) -> "Constants":
        """From the fields that a model has, each of shape `(entries, models)`."""
        zeros = np.zeros_like(values["step"])

        def field(name: str, absent: float = 0.0) -> np.ndarray:
            return values.get(name, zeros + absent)[0]

        step, hill, resting = field("step"), field("hill", 1), field("resting")
        saturation = (resting / field("half_saturation", np.inf)) ** hill
        power, ripple = (1 + 1 / resting) ** hill, None
        if "ripple_std" in values:
            turn = np.exp(
                step * (2j * np.pi * field("ripple_frequency") - 1 / field("ripple_time"))
            )
            variance = (field("ripple_std") / unit) ** 2
            ripple = np.stack([turn.real, turn.imag, variance * (1 - abs(turn) ** 2), variance])
        return Constants(
            retained=np.maximum(1 - step / field("tau"), 0),
            binding=step / (step + field("rise")),
            initial_variance=field("initial_std") ** 2,
            calcium_variance=field("calcium_std") ** 2 * step,
            spike_variance=field("amplitude_std") ** 2,
            drift_variance=(field("drift_std") / unit) ** 2 * step,
            shift_variance=(field("shift_std") / unit) ** 2,
            log_shift=np.log(np.maximum(-np.expm1(-step * field("shift_rate")), 1e-300)),
            log_no_shift=-step * field("shift_rate"),
            baseline=(field("baseline") - origin) / unit,
            scale=field("amplitude") / unit * (1 + power * saturation) / (power - 1),
            hill=hill,
            resting=resting,
            saturation=saturation,
            noise_variance=(field("obs_std") / unit) ** 2,
            noise_slope=field("noise_slope") / unit,
            log_rate=np.log(field("rate") * step),
            log_no_burst=np.log1p(-field("burst")),
            stimulus_filter=values.get("stimulus_filter", zeros),
            history_weights=values.get("history_weights", zeros),
            history_retained=1 - step / values.get("history_times", step + zeros),
            ripple=ripple,
        )


class State(NamedTuple):
    """`cov[i, j]` is kept for i ≥ j. `history` is that of the coming step."""

    mean: list[Any]
    cov: dict[tuple[int, int], Any]
    history: Any

    def entry(self, i: int, j: int) -> Array:
        return self.cov[max(i, j), min(i, j)]

    @property
    def disturbances(self) -> list[int]:
        """The entries that add to the fluorescence as they are."""
        return [DRIFT, RIPPLE][: 1 + (len(self.mean) > RIPPLE)]


def before_first(k: Constants, width: int) -> State:
    zeros = np.zeros(width)
    spreads = [0, 0, k.shift_variance, *([] if k.ripple is None else 2 * [k.ripple[3]])]
    cov = {(i, j): zeros + (i == j) * a for i, a in enumerate(spreads) for j in range(i + 1)}
    return State(len(spreads) * [zeros], cov, np.zeros((len(k.history_weights), width)))


def at_step(k: Constants, is_first: Array) -> Constants:
    """The first step draws the calcium afresh, and the indicator has caught up with it."""
    return k._replace(
        binding=jnp.where(is_first, 1, k.binding),
        calcium_variance=jnp.where(is_first, k.initial_variance, k.calcium_variance),
        spike_variance=jnp.where(is_first, 0, k.spike_variance),
        shift_variance=jnp.where(is_first, 0, k.shift_variance),
    )


def moved(k: Constants, x: list[Any]) -> list[Any]:
    """The transition matrix times a vector."""
    calcium = k.retained * x[CALCIUM]
    new = [calcium, x[BOUND] + k.binding * (calcium - x[BOUND]), x[DRIFT]]
    if k.ripple is not None:
        (cos, sin), (a, b) = k.ripple[:2], x[RIPPLE:]
        new += [cos * a - sin * b, sin * a + cos * b]
    return new


def predict(k: Constants, state: State) -> State:
    """The next state, before any of the step's spikes and noise in the calcium or the drift."""
    indices = range(len(state.mean))
    half = [moved(k, [state.entry(i, j) for j in indices]) for i in indices]
    full = [moved(k, [row[j] for row in half]) for j in indices]
    cov = {(i, j): full[j][i] for i, j in state.cov}
    for i in indices[RIPPLE:]:
        cov[i, i] += k.ripple[2]
    return State(moved(k, state.mean), cov, state.history)


def kicked(k: Constants, state: State, spikes: Any, shift: Any) -> State:
    """What `predict` left out."""
    mean, cov = list(state.mean), dict(state.cov)
    variance = k.calcium_variance + k.spike_variance * spikes
    mean[CALCIUM] += spikes
    mean[BOUND] += k.binding * spikes
    cov[CALCIUM, CALCIUM] += variance
    cov[BOUND, CALCIUM] += k.binding * variance
    cov[BOUND, BOUND] += k.binding**2 * variance
    cov[DRIFT, DRIFT] += k.drift_variance + k.shift_variance * shift
    return State(mean, cov, state.history)


def remembering(k: Constants, state: State, spikes: Array) -> State:
    return state._replace(history=k.history_retained * state.history + (spikes > 0))


def response(k: Constants, bound: Array) -> tuple[Array, Array]:
    """A S(B), and its slope."""
    above = 1 + jnp.maximum(bound, 0) / k.resting
    power = jnp.exp(k.hill * jnp.log(above))
    free = 1 / (1 + power * k.saturation)
    signal = k.scale * free * (power - 1 + k.hill * jnp.minimum(bound, 0) / k.resting)
    steepness = jnp.where(bound > 0, power / above * free * (1 + k.saturation), 1)
    return signal, k.scale * k.hill / k.resting * free * steepness


class Innovation(NamedTuple):
    """A frame's surprise, its precision, and the slope of the response. A gap has no precision."""

    surprise: Array
    precision: Array
    slope: Array

    @property
    def log_density(self) -> Array:
        scaled = jnp.where(self.precision == 0, 1, self.precision / (2 * np.pi))
        return (jnp.log(scaled) - self.surprise**2 * self.precision) / 2


def cross(state: State, slope: Array) -> list[Array]:
    """The covariance of each entry with the frame."""
    return [
        sum((state.entry(i, j) for j in state.disturbances), slope * state.entry(i, BOUND))
        for i in range(len(state.mean))
    ]


def innovation(k: Constants, state: State, y: Array) -> Innovation:
    signal, slope = response(k, state.mean[BOUND])
    with_frame, is_seen = cross(state, slope), ~jnp.isnan(y)
    expected = k.baseline + signal + sum(state.mean[i] for i in state.disturbances)
    variance = slope * with_frame[BOUND] + sum(with_frame[i] for i in state.disturbances)
    variance = jnp.maximum(variance, 0) + k.noise_variance + k.noise_slope * jnp.maximum(signal, 0)
    return Innovation(jnp.where(is_seen, y, 0) - expected, is_seen / variance, slope)


def update(state: State, new: Innovation) -> State:
    with_frame = cross(state, new.slope)
    gain = [a * new.precision for a in with_frame]
    mean = [a + b * new.surprise for a, b in zip(state.mean, gain, strict=True)]
    cov = {(i, j): a - gain[i] * with_frame[j] for (i, j), a in state.cov.items()}
    return State(mean, cov, state.history)


def log_prior(k: Constants, state: State, drive: Array, spikes: Any, shift: Any, most: int) -> Any:
    """log P(spikes, shift). `drive` is the stimulus's part of the log firing rate."""
    felt = sum(w * h for w, h in zip(k.history_weights, state.history, strict=True))
    none = -jnp.exp(jnp.clip(k.log_rate + drive + felt, -40, 10))
    stop = none + k.log_no_burst
    some, more = jnp.log(-jnp.expm1(none)), jnp.log(-jnp.expm1(stop))
    firing = jnp.where(spikes == 0, none, some + (spikes - 1) * more + (spikes < most) * stop)
    return jnp.where(shift, k.log_shift, k.log_no_shift + firing)
