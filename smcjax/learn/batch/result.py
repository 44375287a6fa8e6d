"""What `fit_batch` returns."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from smcjax.core.frames import require_pandas
from smcjax.core.labels import Labels
from smcjax.core.leaves import named_leaves, with_leaves
from smcjax.core.series import position
from smcjax.core.transform import entry_names, with_entries
from smcjax.core.types import take
from smcjax.learn.batch.columns import Columns, row_at
from smcjax.learn.batch.problem import Problem
from smcjax.learn.default import choose_optimizer
from smcjax.learn.newton import Newton
from smcjax.learn.objective import Optimizer
from smcjax.learn.result import Fit
from smcjax.learn.row import Row
from smcjax.learn.starts import agreement
from smcjax.learn.state import start
from smcjax.learn.status import Status

_MOST_ROWS = 60


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fits:
    """The result of `fit_batch`. `fits[i]` or `fits[name]` is the `Fit` of one series.

    Arrays have the series on their first axis, and mean what they do in a `Fit`.

    Attributes:
        model, std_errors: models whose every leaf has that axis.
        names: of the series, if the panel has any.
        parameter_names: one for each entry of each parameter, in the order of `covariance`.
        shared: the parameters that all series have in common. `num_parameters` leaves them out.
        num_starts, num_agreed: the starts that were tried, and those that reached the best height.
    """

    model: Any
    std_errors: Any
    covariance: np.ndarray
    log_likelihood: np.ndarray
    log_likelihood_error: np.ndarray
    converged: np.ndarray
    status: tuple[str, ...]
    num_iterations: np.ndarray
    num_starts: np.ndarray
    num_agreed: np.ndarray
    num_parameters: np.ndarray
    num_observations: np.ndarray
    names: tuple[Any, ...] | None
    parameter_names: tuple[str, ...]
    shared: tuple[str, ...]
    _statuses: tuple[Status, ...]
    _member: Callable[[int], Fit]

    @staticmethod
    def _of(problem: Problem, rows: Columns, names: Any, labels: Labels) -> "Fits":
        fields = "covariance log_likelihood log_likelihood_error num_starts num_agreed"
        arrays = {name: rows[name] for name in [*fields.split(), "num_parameters"]}
        errors = np.sqrt(np.maximum(np.diagonal(arrays["covariance"], 0, 1, 2), 0))
        verdicts, starts = rows["verdict"], rows["start"].tolist()

        def member(i: int) -> Fit:
            return _as_fit(problem, row_at(rows, i), labels.member(i))

        return Fits(
            model=_stacked(
                rows["estimates"], list(map(problem.start_at, range(len(starts)), starts))
            ),
            std_errors=with_entries(problem.example, errors),
            converged=np.array([verdict.converged for verdict in verdicts]),
            status=tuple(map(functools.cache(str), verdicts)),
            _statuses=tuple(verdict.status for verdict in verdicts),
            num_iterations=rows["num_iterations"],
            num_observations=problem.data.num_beyond(problem.example._num_given()),
            names=names,
            parameter_names=tuple(entry_names(problem.example)),
            shared=problem.shared,
            _member=functools.lru_cache(32)(member),
            **arrays,
        )

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, which: Any) -> Fit:
        return self._member(position(which, self.names, len(self)))

    def __iter__(self) -> Iterator[Fit]:
        return map(self._member, range(len(self)))

    @property
    def aic(self) -> np.ndarray:
        return 2 * self.num_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> np.ndarray:
        penalty = np.log(np.maximum(self.num_observations, 1))
        return self.num_parameters * penalty - 2 * self.log_likelihood

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each series, and each estimate beside its standard error."""
        pandas = require_pandas()
        names = "status converged log_likelihood log_likelihood_error aic bic num_observations"
        names += " num_iterations num_starts num_agreed"
        columns = {name: getattr(self, name) for name in names.split()}
        for name, values, errors in self._parameters():
            title = f"{name} estimate" if name in columns else name
            columns |= {title: values, f"{name} std_error": errors}
        labels = range(len(self)) if self.names is None else self.names
        return pandas.DataFrame(columns, pandas.Index(labels, name="series", tupleize_cols=False))

    def summary(self) -> str:
        """How many series have each status, and the quartiles of the converged estimates."""
        lines = [f"{type(self.model).__name__}, fitted to {len(self):,} series: {self._tally()}"]
        if self.shared:
            lines.append(f"shared by all: {', '.join(self.shared)}")
        if disputed := np.sum(self.converged & (self.num_agreed < self.num_starts)):
            lines.append(f"The starts disagreed for {disputed:,} of them, and the best was kept.")
        if not self.converged.any():
            return "\n".join(lines)
        width = max(map(len, self.parameter_names))
        titles = "25%", "median", "75%", "median error"
        lines += ["", " " * width + "".join(f"{title:>14}" for title in titles)]
        for name, values, errors in self._parameters()[:_MOST_ROWS]:
            known = errors[self.converged & ~np.isnan(errors)]
            cells = [f"{a:.4g}" for a in np.quantile(values[self.converged], [0.25, 0.5, 0.75])]
            cells.append(f"{np.median(known):.3g}" if len(known) else "-")
            lines.append(name.ljust(width) + "".join(f"{cell:>14}" for cell in cells))
        if len(self.parameter_names) > _MOST_ROWS:
            lines.append(f"and {len(self.parameter_names) - _MOST_ROWS} more")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()

    def _tally(self) -> str:
        counts = collections.Counter(status.value for status in self._statuses)
        return ", ".join(f"{count:,} {label}" for label, count in counts.most_common())

    def _parameters(self) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """Each entry's name, estimates and standard errors."""
        is_fitted = [a.fitted for a in named_leaves(take(self.model, 0))]

        def columns(stacked: Any) -> np.ndarray:
            leaves = itertools.compress(jax.tree.leaves(stacked), is_fitted)
            return np.hstack([leaf.reshape(len(self), -1) for leaf in leaves]).T

        parts = self.parameter_names, columns(self.model), columns(self.std_errors)
        return list(zip(*parts, strict=True))


def _stacked(values: np.ndarray, models: Sequence[Any]) -> Any:
    """One model with the series first: `(N, E)` entries, and the other leaves of `models`."""
    stacked, leaves = with_entries(models[0], values, keep=True), named_leaves(models[0])
    if all(leaf.fitted for leaf in leaves) or len(set(map(id, models))) == 1:
        return stacked
    columns = zip(leaves, jax.tree.leaves(stacked), *map(jax.tree.leaves, models), strict=True)
    arrays = [
        common if leaf.fitted or all(a is own[0] for a in own) else np.asarray(own)
        for leaf, common, *own in columns
    ]
    return with_leaves(stacked, arrays)


def _as_fit(problem: Problem, row: Row, labels: Labels) -> Fit:
    """A row as `fit` would return it. Its series stays padded, so that few shapes compile."""
    series, key = problem.data.padded(row.position), problem.key_of(row.position)
    model = jax.device_put(problem.model_of(row))
    objective = problem.objective_of(row, series, problem.held)
    optimizer: Optimizer = Newton()
    if len(row.history) or objective.method.is_simulated:
        optimizer = choose_optimizer(problem.optimizer, objective, problem.start_of(row))
    state = start(optimizer, objective, model, key and key.typed())
    state = state.replace(iteration=np.asarray(len(row.history)))
    own = problem.starts[row.position]
    notes = (agreement(row.num_agreed, row.num_starts),) * (isinstance(own, tuple) and len(own) > 1)
    if problem.shared:
        notes += (f"Shared with the other series, and fitted to all: {', '.join(problem.shared)}.",)
    return Fit._of(row, model, state, labels, notes)
