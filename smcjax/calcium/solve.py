"""All the work on one neuron. What comes out is plain arrays, which a checkpoint can hold."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from smcjax.calcium import sizes, start
from smcjax.calcium.crew import Crew
from smcjax.calcium.learning import THOROUGH, learn
from smcjax.calcium.model import Calcium
from smcjax.calcium.passes import Passes, Smoothed, is_plain
from smcjax.calcium.traces import Trace, dropouts, strays
from smcjax.core.frames import BAND
from smcjax.core.transform import FixedMask, entries
from smcjax.core.types import take
from smcjax.inference import smooth
from smcjax.learn import status
from smcjax.learn.fit import fit
from smcjax.learn.row import Row
from smcjax.learn.status import Status, Verdict
from smcjax.particle.engine import Particles

Found = dict[str, np.ndarray]
ERRORS = "covariance", "monte_carlo_variance", "log_likelihood_error"

_HINDSIGHT, _LEAST_LAG = 0.6, 12  # of the smoother, in seconds and in frames
_FAINTEST = 0.2  # about the correlation with the true counts that the posterior expects
_WIDEST = 2.0  # the ratio of an interval's ends, beyond which the scale counts as unknown
_ALLOWANCE = 0.05  # the error of a total from the other parameters, as seen in simulations
_MOST_MISSING = 0.75
_SLACK, _RIGID_SLACK = 3.0, 0.01  # in nats, and in nats a frame
_FAILED = Verdict(
    Status.STALLED, "the likelihood stopped being finite. Check the trace for stray values."
)


class Problem(NamedTuple):
    trace: Trace
    frame_rate: float
    model: Calcium
    held: FixedMask

    @property
    def method(self) -> Particles:
        lag = max(math.ceil(_HINDSIGHT * self.frame_rate), _LEAST_LAG)
        return dataclasses.replace(self.model.default_method(), lag=lag)


class _Fitted(NamedTuple):
    """`fewest` and `most` are the multiples of the count that other sizes of a spike allow.

    `row` is that of the general `fit`, if that was used.
    """

    model: Calcium
    verdict: Verdict
    history: np.ndarray
    parameter_history: np.ndarray
    smoothed: Smoothed
    fewest: float = math.nan
    most: float = math.nan
    row: Row | None = None


def solve(problem: Problem, seed: int, crew: Crew, progress: bool | None) -> Found:
    """`progress` is for the general `fit`, which has a bar of its own."""
    if problem.trace.fault:
        return _blank(problem, Verdict(Status.REFUSED, problem.trace.fault), problem.trace.fault)
    try:
        with np.errstate(all="ignore"):
            if is_plain(problem.model):
                fitted = _by_passes(problem, seed, crew)
            else:
                fitted = _by_verbs(problem, seed, progress)
    except FloatingPointError:
        return _blank(problem, _FAILED, str(_FAILED))
    found = _by_frame(problem.trace, fitted)
    found |= {
        "status": _status(problem, fitted, found),
        "verdict": str(fitted.verdict),
        "estimates": entries(jax.device_get(fitted.model)),
        "log_likelihood": fitted.smoothed.log_likelihood,
        "history": fitted.history,
        "parameter_history": fitted.parameter_history,
        **{name: getattr(fitted.row, name) for name in ERRORS if fitted.row},
    }
    return {name: np.asarray(value) for name, value in found.items()}


def _by_passes(problem: Problem, seed: int, crew: Crew) -> _Fitted:
    (_, y, inputs, *_), _, model, held = problem
    passes = Passes(model, y, inputs, seed, crew)
    passes.compile_learning(model)
    first = start.from_trace(model, y, inputs, held.keys() - held.free_names, crew)
    compiling = crew.aside(passes.compile_smoothing, model, problem.method.lag)
    learnt, scales = sizes.explore(passes, learn(passes, first, held, THOROUGH), held)
    verdict = status.UNVERIFIED
    if not learnt.is_settled:
        verdict = status.out_of_iterations(len(learnt.history), math.nan)
    compiling.result()
    smoothed = passes.smooth(learnt.model, problem.method.lag)
    if not math.isfinite(smoothed.log_likelihood):
        raise FloatingPointError
    histories = learnt.history, learnt.parameter_history
    return _Fitted(learnt.model, verdict, *histories, smoothed, *scales())


def _by_verbs(problem: Problem, seed: int, progress: bool | None) -> _Fitted:
    """For any model, slowly. Of the other sizes of a spike, it only tries double and triple."""
    (_, y, inputs, *_), _, model, held = problem
    options: Any = {"key": jax.random.key(seed % 2**31), "method": problem.method}
    fitting = options | {"inputs": inputs, "fixed": dict(held), "progress": progress}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* did not converge|The particles collapsed")
        fits = [fit(model, y, **fitting)]
        is_whole = fits[0]._status is not Status.INTERRUPTED
        if not held["amplitude"] and is_whole and math.isfinite(fits[0].log_likelihood):
            merit, first = start.merit_of(model, y, inputs), fits[0].model
            larger = max((a for n in (2, 3) for a in sizes.regrouped(first, n, held)), key=merit)
            # It is not fitted yet, which costs more where all spikes must be of one size.
            slack = _SLACK + _RIGID_SLACK * np.sum(~np.isnan(y)) * (model.amplitude_std is None)
            if merit(larger) > merit(first) - slack:
                fits += [fit(larger, y, **fitting)]
        if any(one._status is Status.INTERRUPTED for one in fits):
            raise KeyboardInterrupt
        best = max(fits, key=lambda one: one.log_likelihood)
        posterior = take(smooth(best.model, start.padded(y, inputs), **options).values, 0)
    x = posterior.particles
    baseline = best.model.baseline + x.get("drift", 0 * x["calcium"])
    clean = baseline + best.model._signal(x.get("bound", x["calcium"]))
    steps = posterior.mean["spikes"], posterior.std["spikes"], x["spikes"], clean, baseline
    rows = (np.asarray(a)[: len(y)] for a in (*steps, posterior.collapsed))
    row, smoothed = best._row, Smoothed(best.log_likelihood, *rows)
    return _Fitted(best.model, row.verdict, row.history, row.parameter_history, smoothed, row=row)


def _by_frame(trace: Trace, fitted: _Fitted) -> dict[str, Any]:
    mean, std, draws, clean, baseline, collapsed = (
        a.reshape(len(trace.dff), -1, *a.shape[1:]) for a in fitted.smoothed[1:]
    )
    spikes = mean.sum(axis=1)
    # The steps' own moments are known sharply. Only their products come from the few whole paths.
    products = np.mean(draws.sum(axis=1) ** 2 - np.sum(draws**2, axis=1), axis=1)
    variance = np.sum(std**2 + mean**2, axis=1) + products - spikes**2
    variance = np.maximum(variance, spikes % 1 * (1 - spikes % 1))  # the least for a whole number
    total, scatter = spikes.sum(), draws.sum(axis=(0, 1)).var(ddof=1)
    # The rate was learnt from these same spikes, and lacks this share of their information.
    missing = min(scatter / (total + 1), _MOST_MISSING)
    spread = sizes.Z * np.sqrt(scatter / (1 - missing) + (_ALLOWANCE * total) ** 2)
    down, up = 1 - fitted.fewest, fitted.most - 1
    scale_variance = np.nan_to_num((down**2 + min(up, sizes.FARTHEST) ** 2) / 2) / sizes.Z**2
    low, high = np.quantile(clean[:, -1], BAND, axis=1)
    columns = {
        "spikes": spikes,
        "spikes_std": np.sqrt(variance + scale_variance * spikes**2),
        "spikes_by_step": mean,
        "calcium": clean[:, -1].mean(axis=1),
        "calcium_low": low,
        "calcium_high": high,
        "baseline": baseline[:, -1].mean(axis=1),
    }
    return {
        **{name: a.astype(jax.dtypes.canonicalize_dtype(float)) for name, a in columns.items()},
        "collapsed": collapsed.any(axis=1),
        "total_low": np.floor(np.maximum(total - np.hypot(down * total, spread), 0)),
        "total_high": np.ceil(total + np.hypot(up * (total + 1), spread)),
        "is_faint": not spikes.var() > _FAINTEST**2 * variance.mean(),
    }


def _status(problem: Problem, fitted: _Fitted, found: dict[str, Any]) -> str:
    model, verdict = fitted.model, fitted.verdict
    if len(peaks := np.flatnonzero(strays(problem.trace.dff))):
        return (
            f"stray frame: frame {peaks[0]} is far above every transient, and may have been taken "
            f"for the only spike. If it is an artefact, set it to NaN."
        )
    if not (verdict.converged or verdict.status is Status.SETTLED):
        return f"{verdict.status.value}: the fit did not come to rest. See its own status."
    frames = max(float(model.tau) * problem.frame_rate / 2, 1)  # in effect, of one transient
    is_lost = float(model.amplitude) * math.sqrt(frames) < float(model.obs_std)
    if found["is_faint"]:
        units = bool(problem.held["amplitude"]) * " Check that amplitude is in the units of dff."
        return (
            "no signal: no transient stands out from the noise, so the counts are mostly the "
            f"model's guess.{is_lost * ' One spike is lost in the noise.'}{units}"
        )
    if is_lost or fitted.most > _WIDEST * fitted.fewest:
        cause, remedy = (
            "one spike may be much larger or smaller",
            " If you know a spike's size, give it as amplitude.",
        )
        if problem.held["amplitude"]:
            cause, remedy = "the trace hardly tells the firing rate", ""
        low, high = found["total_low"], found["total_high"]
        extent = f"from {low:.0f} to {high:.0f}" if high < math.inf else f"{low:.0f} or any more"
        return (
            f"up to scale: {'one spike is lost in the noise' if is_lost else cause}. The counts "
            f"follow the activity, but their total may be "
            f"{'far off' if math.isnan(low) else extent}.{remedy}"
        )
    if len(dips := np.flatnonzero(dropouts(problem.trace.dff))):
        return (
            f"settled: {len(dips)} frames, first {dips[0]}, lie far below the baseline and count "
            f"as gaps."
        )
    return "settled"


def _blank(problem: Problem, verdict: Verdict, status: str) -> Found:
    size, estimates = len(problem.trace.dff), np.nan * entries(jax.device_get(problem.model))
    steps = round(1 / (problem.frame_rate * float(problem.model.step)))
    columns = "spikes", "spikes_std", "calcium", "calcium_low", "calcium_high", "baseline"
    found = {
        **{name: np.full(size, np.nan) for name in columns},
        **dict.fromkeys(["total_low", "total_high", "log_likelihood"], np.nan),
        "spikes_by_step": np.full((size, steps), np.nan),
        "collapsed": np.zeros(size, bool),
        "status": status,
        "verdict": str(verdict),
        "estimates": estimates,
        "history": np.zeros(0),
        "parameter_history": estimates[None][:0],
    }
    return {name: np.asarray(value) for name, value in found.items()}
