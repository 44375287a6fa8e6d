"""The size of one spike, and what its uncertainty means for the total count.

Few large spikes and many small ones can explain a trace almost equally well, and no small step
leads between them. So the model is fitted again with the size held at a ladder of multiples.
Vuong's test sets each rival against the estimate: their difference in log-likelihood, over its
standard error among stretches of the trace. That error takes in the Monte Carlo noise, and does not
assume that either model is right.
"""

import contextlib
import itertools
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from smcjax.calcium.learning import BRIEF, THOROUGH, Learnt, learn
from smcjax.calcium.passes import Passes, values_of
from smcjax.calcium.start import LINEAR
from smcjax.core.transform import FixedMask

Z = 1.645  # for 90%
FARTHEST = 8.0
_LARGER, _SMALLER = (1.4, 2.0, 3.0, 5.0, FARTHEST), (1 / 1.4, 1 / 2, 1 / 4, 1 / FARTHEST)
_ALWAYS = 1 / 2, 2.0, 3.0  # whole multiples may be likely, though the sizes between are not
_REJECTED = 2.5  # standard errors, beyond which the ladder is not followed
_STRETCH, _FEWEST_STRETCHES = 3.0, 10  # in seconds
_BURSTS = np.arange(2.0, 7.0)  # the numbers of spikes at which curves are compared
_RUNS, _MOST_MOVES = 2, 3
_SLACK, _LARGEST_ERROR = 10.0, 200.0  # nats; a loss in one stretch alone is its own error
_UNFITTED = _SLACK / 2  # a rival's fit stops this far below the estimate, so that is no evidence
_NEVER_ALONE, _UNMOVED = 0.9, 0.9


class Rival(NamedTuple):
    """A fitted model, the log-likelihood of each stretch, and the expected total count."""

    model: Any
    stretches: np.ndarray
    total: float

    def deficit(self, best: "Rival", slack: float = 0.0) -> float:
        """How much less likely than `best` this is beyond `slack` nats, in standard errors."""
        if self.stretches.min() == -np.inf:
            return math.inf
        differences = best.stretches - self.stretches
        error = min(differences.std(ddof=1) * len(differences) ** 0.5, _LARGEST_ERROR)
        return float((differences.sum() - slack) / (error or 1))


def explore(passes: Passes, found: Learnt, held: FixedMask) -> tuple[Learnt, Callable[[], Any]]:
    """The fit, or a likelier one with larger spikes; and a function for the rest of the answer.

    That waits for the smaller sizes, and says how far the count may be scaled down and up.
    Smaller spikes never replace the estimate, though they widen its interval: they can mimic any
    shape of transient, and so gain from every fault of the model.
    """
    if held["amplitude"] and held["rate"]:
        return found, lambda: (1.0, 1.0)
    best, former = _measured(passes, found.model), []
    for moves in range(_MOST_MOVES + 1):
        has_moved = threading.Event()
        spare = passes.fork(passes.crew.until(has_moved))
        smaller = passes.crew.aside(_ladder, spare, best, held, _SMALLER)
        larger = _ladder(passes, best, held, _LARGER)
        rival = max(larger, key=lambda one: one.stretches.sum())
        # If spikes never come alone, a tie goes to the model that counts each group as one.
        is_split = best.model.burst is not None and best.model.burst > _NEVER_ALONE
        is_tied = rival.stretches.sum() > best.stretches.sum() - _SLACK
        if moves == _MOST_MOVES or not (rival.deficit(best) < -1 or (is_split and is_tied)):
            break
        has_moved.set()
        former += [best, *larger]
        again = learn(passes, rival.model, held, THOROUGH)
        histories = map(np.concatenate, zip(found[1:3], again[1:3], strict=True))
        found = Learnt(again.model, *histories, again.is_settled)  # type: ignore[call-arg, arg-type]
        best = _measured(passes, found.model)
    reshaped = _reshaped(passes, best, held) if held["amplitude"] else []
    return found, lambda: _scales(best, former, larger, smaller.result(), reshaped, held)


def _scales(
    best: Rival,
    former: list[Rival],
    larger: list[Rival],
    smaller: list[Rival],
    reshaped: list[Rival],
    held: FixedMask,
) -> tuple[float, float]:
    # A rival with larger spikes and yet more of them is a failed fit, which refutes nothing.
    larger = [
        best._replace(total=best.total / multiple) if _UNMOVED * a.total > best.total + 1 else a
        for a, multiple in zip(larger, _LARGER, strict=False)
    ]
    families = [*former, *larger, *smaller], reshaped  # one's rejection says nothing of the other
    down, up = (max(_reach(best, a, sign) for a in families) for sign in (-1, 1))
    sides = (larger, _LARGER), (smaller, _SMALLER)
    is_open = [len(a) == len(ladder) and a[-1].deficit(best, _UNFITTED) < Z for a, ladder in sides]
    if held["amplitude"]:  # a few plain spikes hardly tell the rate, yet no rate makes them fewer
        is_open[0] &= larger[-1].total < _UNMOVED * best.total
    return 0.0 if is_open[0] else math.exp(-down), math.inf if is_open[1] else math.exp(up)


def _ladder(
    passes: Passes, best: Rival, held: FixedMask, multiples: tuple[float, ...]
) -> list[Rival]:
    """Rivals with these multiples of the size or, if that is known, these fractions of the rate."""
    pinned = "rate" if held["amplitude"] else "amplitude"
    last, reached, rivals = best, 1.0, []
    for multiple in multiples:
        is_rejected = last.deficit(best) > _REJECTED
        is_whole = pinned == "amplitude" and multiple in _ALWAYS
        if is_rejected and not is_whole:
            break
        origin, count = (best, multiple) if is_rejected else (last, multiple / reached)
        may_replace = is_whole and multiple > 1
        starts = regrouped(origin.model, count, held, may_replace)
        start = starts[np.argmax(passes.crew.map(passes.merit, starts)) if starts[1:] else 0]
        last, reached = _refitted(passes, start, held.also([pinned]), best, multiple > 1), multiple
        rivals.append(last)
    return rivals


def _reshaped(passes: Passes, best: Rival, held: FixedMask) -> list[Rival]:
    """Rivals that a known size leaves open, since it is one point of the response.

    The size may be the peak of a transient, which a slow rise keeps below A. And each further
    spike of a burst may add a multiple of what it adds in the estimate.
    """
    model, rivals, tall = best.model, [], best
    if model.rise is not None:
        steps = np.arange(len(passes.y))
        binding, calcium = float(model._binding), float(model._retained) ** steps
        bound = itertools.accumulate(calcium, lambda b, c: b + binding * (c - b), initial=0.0)
        peak = _curve(model, max(bound))
        start = model.replace(amplitude=float(model.amplitude) / peak)
        rivals.append(tall := _refitted(passes, start, held, best))
    if model.hill is None or any(held[name] for name in LINEAR):
        return rivals
    for origin, multiples in (tall, _LARGER), (best, _SMALLER):
        last = origin
        for multiple in multiples:
            shape = _shape_for(model, _curve(origin.model, 1 + multiple * (_BURSTS - 1)))
            last = _refitted(passes, last.model.replace(**shape), held.also(list(shape)), best)
            rivals.append(last)
            if last.deficit(best) > _REJECTED:
                break
    return rivals


def _refitted(
    passes: Passes, start: Any, held: FixedMask, best: Rival, may_win: bool = False
) -> Rival:
    """Unless it may replace the estimate, a rival need only come near it."""
    level = best.stretches.sum()
    bounds = level - _SLACK, math.inf if may_win else level - _UNFITTED
    with contextlib.suppress(FloatingPointError):  # then the rival stands as it began
        start = learn(passes, start, held, BRIEF, *bounds).model
    return _measured(passes, start)


def _measured(passes: Passes, model: Any) -> Rival:
    values, forks = values_of(model), [passes.fork() for _ in range(_RUNS)]
    increments, paths = zip(*passes.crew.map(lambda own: own.draw(values), forks), strict=True)
    seen = np.flatnonzero(passes.is_seen)
    count = np.clip(len(passes.y) * float(model.step) // _STRETCH, _FEWEST_STRETCHES, len(seen))
    starts = [0] + [a[0] for a in np.array_split(seen, int(count))[1:]]
    total = passes.spikes(np.array(paths)).sum() / _RUNS
    stretches = np.add.reduceat(np.mean(increments, axis=0), starts)
    return Rival(model, np.nan_to_num(stretches, nan=-np.inf, neginf=-np.inf), float(total))


def _reach(best: Rival, rivals: list[Rival], sign: int) -> float:
    """How far the log of the count can go in one direction, until the deficit stays above `Z`."""
    distances = (sign * math.log((a.total + 1) / (best.total + 1)) for a in rivals)
    deficits = (a.deficit(best, _UNFITTED) for a in rivals)
    points = [(0.0, 0.0), *zip(distances, deficits, strict=True)]
    near, low = max(point for point in points if point[1] < Z)
    far, high = min((point for point in points if point[0] > near), default=(near, math.inf))
    return near + (far - near) * (Z - max(low, 0)) / (high - max(low, 0))


def regrouped(fitted: Any, count: float, held: FixedMask, or_linear: bool = True) -> list[Any]:
    """Models in which `count` of this one's spikes are one: those of a burst, or of a while."""
    rate, size = {"rate": float(fitted.rate) / count}, {}
    firings: list[dict[str, Any]] = [rate]
    shapes: list[dict[str, Any]] = [{}]
    if not held["amplitude"]:
        amplitude = float(fitted.amplitude) * _curve(fitted, count)
        size = {"amplitude": amplitude, "calcium_std": float(fitted.calcium_std) / count}
        if fitted.burst is not None:
            firings.append({"burst": np.clip(1 - (1 - float(fitted.burst)) * count, 0.05, 0.9)})
        if fitted.hill is not None:
            shapes = [same_curve(fitted, count), *or_linear * [LINEAR]]
    changes = [size | firing | shape for firing in firings for shape in shapes]
    return [fitted.replace(**{n: a for n, a in one.items() if not held[n]}) for one in changes]


def same_curve(fitted: Any, count: float) -> dict[str, Any]:
    """The saturation that draws the fitted curve again, when `count` spikes are called one."""
    return _shape_for(fitted, _curve(fitted, count * _BURSTS) / _curve(fitted, count))


def _shape_for(fitted: Any, wanted: np.ndarray) -> dict[str, Any]:
    """The saturation whose response to `_BURSTS` is nearest to this."""
    grid = np.meshgrid(np.linspace(0.6, 3.8, 33), np.geomspace(0.1, 300, 60))
    hills, halves = (a.reshape(-1, 1) for a in grid)
    best = np.argmin(np.sum(np.log(_curve(fitted, _BURSTS, hills, halves) / wanted) ** 2, axis=1))
    return {"hill": hills[best, 0], "half_saturation": halves[best, 0]}


def _curve(model: Any, spikes: Any, *shape: Any) -> Any:
    """S, with the model's saturation or with another `hill` and `half_saturation`."""
    if model.hill is None:
        return spikes
    resting, (hill, half) = (
        float(model.resting),
        shape or map(float, (model.hill, model.half_saturation)),
    )
    at_rest, of_one, reached = (1 / (1 + (half / (resting + a)) ** hill) for a in (0, 1, spikes))
    return (reached - at_rest) / (of_one - at_rest)
