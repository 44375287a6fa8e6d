"""What filtering and smoothing return."""

import functools
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.checks import check_key
from smcjax.core.control import on_host
from smcjax.core.frames import BAND, statistics_of, table
from smcjax.core.labels import Labelled, Labels, components, is_labelled
from smcjax.core.marginals import Forecast, Marginals
from smcjax.core.model import Model
from smcjax.core.padding import LONGEST, may_pad, padded_model, padded_series, without_last
from smcjax.core.program import program
from smcjax.core.record import static
from smcjax.core.series import Series, own_length, position
from smcjax.core.types import PyTree, is_concrete, is_float, select, take


class Source(NamedTuple):
    """The call that a posterior came from, kept for what is computed only on request."""

    method: Any
    model: Model
    series: Series
    key: Array | None

    def padded(self) -> "Source":
        """The same call at the length of its bucket. Under a caller's `jit` that saves nothing."""
        if self.series.num_steps > LONGEST or not (is_concrete(self) and may_pad(self.model)):
            return self
        return self._replace(model=padded_model(self.model), series=padded_series(self.series))

    def escalating(
        self, run: Callable[["Source"], PyTree], collapsed: Callable[[PyTree], PyTree]
    ) -> PyTree:
        """`run(self)` for a filter. The host compiles that only if a first try is `collapsed`."""
        first = is_concrete(self) and self.method.first_try(self.model, self.series)
        if first:
            result = run(self._replace(method=first))
            if is_concrete(flags := collapsed(result)) and not np.asarray(flags).any():
                return result
        return run(self)

    def warn_of_failure(self, log_likelihood: Array, stacklevel: int = 3) -> None:
        is_failed = (
            is_concrete(log_likelihood) and not np.isfinite(np.asarray(log_likelihood)).all()
        )
        if is_failed and (failure := self.method.failure(self.model, self.series, self.key)):
            warnings.warn(f"The filter failed: {failure}", stacklevel=stacklevel)

    def warn_if(self, collapsed: PyTree, stacklevel: int = 3, start: int | None = 0) -> None:
        """Warn of any concrete flags, which are for the steps from `start` of each series."""
        flags = jax.tree.leaves(collapsed)
        if not is_concrete(flags) or not any(np.asarray(a).any() for a in flags):
            return
        found = np.any(np.broadcast_arrays(*map(np.atleast_1d, on_host(flags))), axis=0)
        *member, step = np.argwhere(found)[0]
        place = "" if start is None else f" at step {start + step}"
        place += f" of series {member[0]}" if member else ""
        remedy = self.method.collapse_remedy(self.model, self.series)
        warnings.warn(
            f"The particles collapsed{place}: too few of them carry the weight, or they miss a "
            f"mode, so the result may be far off. {remedy}",
            stacklevel=stacklevel,
        )


class Posterior(Labelled):
    """The distribution of the state at each step.

    `mean`, `std` and `quantile` are NaN where there is no answer: in a panel's padding, and
    wherever the result rests on a step that failed.

    Attributes:
        log_likelihood: of the whole series.
        first_bad_step: the first step whose likelihood is zero or NaN, or -1.
        smoothed: whether each state is conditioned on the whole series, or only on its past.
    """

    log_likelihood: Array
    first_bad_step: Array
    smoothed: bool = static()
    _states: Marginals
    _source: Source

    # In a subclass's fields, every leaf that is not a scalar has time first.

    @property
    @program
    def mean(self) -> PyTree:
        """Shaped like the state, with time first."""
        return self._blank(self._states.mean)

    @property
    @program
    def std(self) -> PyTree:
        """Shaped like the state, with time first."""
        return self._blank(self._states.std)

    def quantile(self, q: Any) -> PyTree:
        """Quantiles of each component of the state. An array `q` adds its axes in front."""
        return self._blank(self._states.quantile(q), before=np.ndim(q))

    @property
    def predictions(self) -> Marginals:
        """Each observation's distribution given the earlier ones: `mean`, `std`, `quantile`."""

        def predict(source: Source) -> Marginals:
            return self._by(source.method)._each_series(Posterior._predict)

        source = self._first_source()
        predictions = source.escalating(predict, lambda found: found.collapsed)
        source.warn_if(predictions.collapsed, start=None)
        return predictions._with_labels(self._labels_with_lengths())

    def to_pandas(self, quantiles: Any = BAND) -> Any:
        """A DataFrame of the state's `mean`, `std` and these quantiles, on the index of `y`.

        A state with finitely many values also has their `probs`.
        """
        statistics = statistics_of(self, quantiles) | self._probs_by_value()
        labels = of_states(self._labels_with_lengths())
        return table(statistics, labels, self.log_likelihood.ndim + 1)

    def _by(self, method: Any) -> Self:
        return self.replace(_source=self._source._replace(method=method))

    def _first_source(self) -> Source:
        """That of the first series of a stack, in which even the model is stacked."""
        method, model, series, key = self._source
        if first := self.log_likelihood.ndim * (0,):
            model, series = take(on_host((model, series)), first)
        return Source(method, model, series, key)

    def _labels_with_lengths(self) -> Labels:
        series = self._source.series
        return self._labels.replace(lengths=series.length) if series.is_stack else self._labels

    def _probs_by_value(self) -> dict[Hashable, PyTree]:
        finite: Any = self
        if not hasattr(type(self), "probs") or any(map(is_float, jax.tree.leaves(finite.points))):
            return {}
        parts, probs = components(finite.points), np.asarray(finite.probs)
        if list(parts) == [0] and np.array_equal(parts[0], np.arange(probs.shape[-1])):
            return {"probs": probs}
        rows = zip(*parts.values(), strict=True)
        names = [", ".join(str(int(value)) for value in row) for row in rows]
        return {"probs": dict(zip(names, np.moveaxis(probs, -1, 0), strict=True))}

    def residuals(self, key: Array | None = None) -> PyTree:
        """Φ⁻¹ of each observation's probability integral transform under its prediction.

        They are standard normal if the model is right, and NaN at gaps. For Gaussian predictions
        they are the standardised innovations. Counts are randomised, which needs `key`.
        """
        return self._residuals(self.predictions, None if key is None else check_key(key, "This"))

    @program
    def _residuals(self, predictions: Marginals, key: Array | None) -> PyTree:
        y = self._source.series.y
        shape = jax.tree.leaves(y)[0].shape[: self.log_likelihood.ndim + 1]
        keys = None if key is None else jax.random.split(key, shape)
        scores = predictions._each(type(predictions)._normal_score, y, keys)
        return jax.tree.map(lambda a, s: jnp.where(jnp.isnan(a), jnp.nan, s), y, scores)

    def expect_pairs(self, function: Callable[[PyTree, PyTree], PyTree]) -> PyTree:
        """E[function(x[t - 1], x[t]) | y] for t = 1, ..., T - 1, stacked with time first."""
        if not self.smoothed:
            raise ValueError("Expectations over pairs need a smoothed posterior. Use smc.smooth.")
        with jax.default_matmul_precision("highest"):
            values = self._each_series(lambda one: one._expect_pairs(function))
        return self._blank(values, start=1)

    def _expect_pairs(self, function: Callable[[PyTree, PyTree], PyTree]) -> PyTree:
        raise NotImplementedError

    def _each_series(self, function: Callable[[Self], PyTree]) -> PyTree:
        for _ in range(self.log_likelihood.ndim):
            function = jax.vmap(function)
        return function(self)

    @program
    def _blank(self, values: PyTree, before: int = 0, start: int = 0) -> PyTree:
        """NaN at the steps without an answer. Time comes after `before` axes and any stacking."""
        bad, series = self.first_bad_step[..., None], self._source.series
        t = jnp.arange(start, jax.tree.leaves(series.y)[0].shape[bad.ndim - 1])
        known = (bad < 0) | ((t < bad) & (not self.smoothed))
        if series.length is not None:
            known &= t < series.length[..., None]

        def blank(a: Array) -> Array:
            extra = a.ndim - before - known.ndim
            return jnp.where(known.reshape(known.shape + (1,) * extra), a, jnp.nan)

        return jax.tree.map(blank, values)

    def _predict(self) -> Marginals:
        method, model, series, key = self._source.padded()
        padding = series.num_steps - self._source.series.num_steps
        predictions = without_last(method.predict(model, series, key), padding)
        if series.unknown is None:
            return predictions
        return _without_steps(predictions, self._source.series.unknown)

    def _without_padding(self, length: int) -> Self:
        """The first `length` steps: of one series, which then has no padding, or of a stack."""
        series = self._source.series
        trim = functools.partial(
            without_last, count=series.num_steps - length, axis=series.is_stack
        )
        fields = {name: getattr(self, name) for name in self._dynamic if name != "_source"}
        series = trim(series if series.is_stack else series._replace(length=None))
        return self.replace(**trim(fields), _source=self._source._replace(series=series))


@program
def _without_steps(predictions: Marginals, unknown: PyTree) -> Marginals:
    """NaN at each step where an input is missing."""
    rows = [a.any(tuple(range(1, a.ndim))) for a in jax.tree.leaves(unknown)]
    known = ~functools.reduce(jnp.logical_or, rows)
    return jax.tree.map(lambda a: select(known, a, jnp.nan) if is_float(a) else a, predictions)


def first_bad_step(increments: Array) -> Array:
    """The first step whose `(T,)` log-likelihood term is not finite, or -1."""
    bad = ~jnp.isfinite(increments)
    return jnp.where(bad.any(), jnp.argmax(bad), -1)


def total_log_likelihood(increments: Array) -> Array:
    """The sum of the `(T,)` terms. After a failure, the first bad one decides: -inf or NaN."""
    bad = first_bad_step(increments)
    failure = jnp.where(increments[bad] == -jnp.inf, -jnp.inf, jnp.nan)
    return jnp.where(bad < 0, jnp.sum(increments), failure)


class Stacked(Labelled):
    """A result for each series of a `Panel`.

    `values` holds them stacked along a first axis, and its attributes can be read here directly.
    Indexing by position or name gives one series' result at its own length.
    """

    values: PyTree
    lengths: Array
    names: tuple[Any, ...] | None = static()
    _time_axis: int | None = static(0)

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, which: Any) -> PyTree:
        return self._member(position(which, self.names, len(self)))

    def __iter__(self) -> Iterator[PyTree]:
        return map(self._member, range(len(self)))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "values":
            raise AttributeError(name)
        return getattr(self.values, name)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype)

    def to_pandas(self, quantiles: Any = BAND) -> Any:
        """Every series' table in one DataFrame, whose index has `series` as its first level."""
        labels = self._labels.replace(names=self.names, lengths=self.lengths)
        if self._time_axis is None and labels.past is None:
            labels = labels.replace(lengths=None)  # a forecast has no padding
        if isinstance(self.values, Posterior | Forecast):
            return labelled(self.values, labels).to_pandas(quantiles)
        paths: dict[Hashable, PyTree] = {"state": self.values}
        if self._time_axis:
            drawn = jax.device_get(self.values)
            count = jax.tree.leaves(drawn)[0].shape[1]
            paths = {i: take(drawn, (slice(None), i)) for i in range(count)}
        return table(paths, of_states(labels), leading=2)

    def _member(self, index: int) -> PyTree:
        return labelled(self._unlabelled(index), self._labels.member(index))

    def _unlabelled(self, index: int) -> PyTree:
        one = take(self.values, index)
        if self._time_axis is None:
            return one
        length = own_length(self.lengths, index)
        if isinstance(one, Posterior):
            return one._without_padding(length)
        trim = functools.partial(jax.lax.slice_in_dim, axis=self._time_axis)
        return jax.tree.map(lambda a: trim(a, 0, length), one)


def of_states(labels: Labels) -> Labels:
    """The names of the observations are not those of the states."""
    return labels.replace(name=None, columns=(), members=tuple(map(of_states, labels.members)))


def labelled(result: PyTree, labels: Labels) -> PyTree:
    """A posterior or a forecast with these labels. Plain arrays have no place for them."""
    if isinstance(result, Forecast):
        states, observations = result
        return Forecast(states._with_labels(of_states(labels)), observations._with_labels(labels))
    return result._with_labels(labels) if is_labelled(result) else result


def presented(result: PyTree, labels: Labels, time_axis: int | None = 0) -> Any:
    """One series' result, or a stack of them, as the user gets it."""
    values = labelled(result, labels)
    if labels.lengths is None:
        return values
    whole = Stacked(values=values, lengths=labels.lengths, names=labels.names, _time_axis=time_axis)
    return whole._with_labels(labels)
