"""Stochastic EM for one trace, with the step of `learn.scoring` and the control on the host.

An iteration draws a path of spikes, and follows it twice with many models side by side: for central
differences of each term of log p(path, y), and for a line search.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from smcjax.calcium.passes import WIDTH, Passes, values_of
from smcjax.core.leaves import named_leaves
from smcjax.core.transform import FixedMask

_LENGTHS = np.r_[0, np.geomspace(0.125, 8, 13)]
_LONGEST_MOVE, _FARTHEST = 0.5, 12.0  # in a constrained coordinate; from the middle of a range
_DIFFERENCE, _FINE_DIFFERENCE, _PLAIN_DIFFERENCE = 0.01, 0.001, 0.05
_RIDGE = 1e-4
_LEAST_GAIN = 1.0  # nats, from one block of iterations to the next
_FORESIGHT = 4  # blocks, over which the last one's gain is expected to last


class Schedule(NamedTuple):
    """A fit has settled once `stills` of its blocks of iterations have gained nothing."""

    block: int
    stills: int
    most_blocks: int


THOROUGH, BRIEF = Schedule(8, 3, 40), Schedule(3, 1, 8)


class Learnt(NamedTuple):
    """`model` is the mean of the last block. `parameter_history` has `entries` in its rows."""

    model: Any
    history: np.ndarray
    parameter_history: np.ndarray
    is_settled: bool


class _Coordinates:
    """The logarithm or logit of each free entry, or the entry in a unit that suits the trace."""

    def __init__(self, passes: Passes, model: Any, held: FixedMask) -> None:
        self._model, self._values = model, values_of(model)
        self._fitted = [a.name for a in named_leaves(model) if a.fitted]
        self._places, ends, units = [], [], []
        for leaf in named_leaves(model):
            for index in np.flatnonzero(~held[leaf.name]):
                self._places.append((leaf.name, index))
                ends.append([getattr(leaf.constraint, end, np.inf) for end in ("low", "high")])
                spread = passes.stimulus[:, index].std() if leaf.name == "stimulus_filter" else 0
                units.append(passes.unit if leaf.name == "baseline" else 1 / (spread or 1))
        (low, high), self._unit = np.reshape(ends, (-1, 2)).T, np.array(units)
        self.bounded, self.has_two_ends = np.isfinite(low), np.isfinite(high)
        self._low = np.where(self.bounded, low, 0)
        self._span = np.where(self.has_two_ends, high, 1) - self._low
        is_fine = [name == "ripple_frequency" for name, _ in self._places]
        self.differences = np.select(
            [np.array(is_fine, bool), self.bounded],
            [_FINE_DIFFERENCE, _DIFFERENCE],
            _PLAIN_DIFFERENCE,
        )
        given = np.array([self._values[name][index, 0] for name, index in self._places])
        share = (given - self._low) / self._span
        choices = logit(share), np.log(share)
        self.start = np.select([self.has_two_ends, self.bounded], choices, given / self._unit)

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Of a model for each row."""
        shares = np.where(self.has_two_ends, expit(points), np.exp(points))
        entries = np.where(self.bounded, self._low + self._span * shares, self._unit * points)
        values = {name: a.repeat(len(points), axis=1) for name, a in self._values.items()}
        for (name, index), column in zip(self._places, entries.T, strict=True):
            values[name][index] = column
        return values

    def entries(self, point: np.ndarray) -> np.ndarray:
        values = self.values(point[None])
        return np.concatenate([values[name][:, 0] for name in self._fitted])

    def model(self, point: np.ndarray) -> Any:
        values, shaped = self.values(point[None]), vars(self._model)
        changes = {name: values[name].reshape(shaped[name].shape) for name, _ in self._places}
        return self._model.replace(**changes)


def learn(
    passes: Passes,
    model: Any,
    held: FixedMask,
    schedule: Schedule,
    target: float = -np.inf,
    enough: float = np.inf,
) -> Learnt:
    """Raises `FloatingPointError` if the likelihood ceases to be finite.

    It stops early once the log-likelihood is `enough`, or if `target` seems out of reach.
    """
    coordinates = _Coordinates(passes, model, held)
    point, stills, points, history = coordinates.start, 0, [], []
    for _ in range(schedule.most_blocks if len(point) else 0):
        for _ in range(schedule.block):
            increments, path = passes.draw(coordinates.values(point[None]))
            points.append(point)
            history.append(increments.sum())
            point = point + _move(passes, coordinates, point, path) / max(stills, 1)
            point = np.where(coordinates.has_two_ends, point.clip(-_FARTHEST, _FARTHEST), point)
            if not np.isfinite(history[-1] + point.sum()):
                raise FloatingPointError
        if len(history) > schedule.block:
            before, last = np.reshape(history, (-1, schedule.block))[-2:].mean(axis=1)
            stills += last - before < _LEAST_GAIN or last + _FORESIGHT * (last - before) < target
        if stills == schedule.stills or np.mean(history[-schedule.block :]) > enough:
            break
    mean = np.mean([*points, point][-schedule.block :], axis=0)
    rows = np.reshape(
        [coordinates.entries(a) for a in points], (-1, len(coordinates.entries(mean)))
    )
    is_settled = stills == schedule.stills or not len(point)
    return Learnt(coordinates.model(mean), np.array(history), rows, bool(is_settled))


def _move(passes: Passes, coordinates: _Coordinates, point: np.ndarray, path: np.ndarray) -> Any:
    size, h = len(point), coordinates.differences
    width = -(-(2 * size + 1) // WIDTH) * WIDTH

    def compare(moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moves = np.pad(moves, [(0, width - len(moves)), (0, 0)])
        return passes.compare(coordinates.values(point + moves), path)

    moves = np.vstack([np.zeros(size), np.diag(h), -np.diag(h)])
    sums, squares = (a[(slice(len(moves)),) * a.ndim] for a in compare(moves))
    slopes = moves / (2 * h**2)
    score, products = sums @ slopes, slopes.T @ squares @ slopes
    missed = -(sums @ (moves != 0)) / h**2 - np.diag(products)
    damping = np.where(coordinates.bounded, 1 + np.abs(score), np.maximum(missed, 0))
    information = products + np.diag(damping)
    if not np.isfinite(information).all():
        raise FloatingPointError
    unit = np.where(np.diag(information) > 0, np.diag(information), 1) ** -0.5
    scaled = information * unit * unit[:, None] + _RIDGE * np.eye(size)
    moves = _LENGTHS[:, None] * unit * np.linalg.solve(scaled, unit * score)
    moves = np.where(coordinates.bounded, moves.clip(-_LONGEST_MOVE, _LONGEST_MOVE), moves)
    return moves[np.nanargmax(compare(moves)[0][: len(moves)])]
