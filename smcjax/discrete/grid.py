"""Forward-backward on a grid: each integral over the state becomes spacing × a sum.

Nothing is renormalised. For smooth densities the error falls faster than any power of the
spacing: for a Gaussian of standard deviation σ it is 2 exp(-2π²σ² / spacing²) a step.
"""

import dataclasses
import functools
import math
import numbers
import warnings
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.checks import check_count
from smcjax.core.marginals import Marginals, WeightedPoints
from smcjax.core.memory import check_fits, num_bytes
from smcjax.core.model import Model
from smcjax.core.program import now, program
from smcjax.core.series import Series, over_series
from smcjax.core.steps import Step, describe_shapes, signature
from smcjax.core.tracing import by_shape
from smcjax.core.traits import example_step, traits
from smcjax.core.types import PyTree, epsilon, is_concrete, is_float
from smcjax.discrete import passes
from smcjax.discrete.chain import States
from smcjax.discrete.engine import Belief, OnStates

_NEGLIGIBLE = 1e-4  # of a density's peak: for a Gaussian, 4.3 standard deviations out
_LARGEST_CHANGE = 0.01  # nats
_NARROWEST_POSTERIOR = 0.8  # in spacings
_TAIL = 0.2  # roughly the mass beyond a low edge, for each unit of its relative height


class _Cells(WeightedPoints):
    """Each point stands for a cell, within which a quantile is interpolated."""

    def _quantile(self, level: Array) -> PyTree:
        total = jnp.cumsum(self.weights)
        target = level * total.max()
        cell = jnp.argmax((total >= target) & (self.weights > 0))
        offset = 0.5 - jnp.clip((total[cell] - target) / self.weights[cell], 0, 1)
        return jax.tree.map(lambda x: x[cell] + offset * (x[1] - x[0]), self.points)


class _Health(NamedTuple):
    """The worst over all steps. Widths are standard deviations, in spacings.

    Attributes:
        cut_off: the heights at the edges, summed over steps.
    """

    at_edges: Array
    transition_width: Array
    posterior_width: Array
    is_impossible: Array
    cut_off: Array


@dataclasses.dataclass(frozen=True)
class Grid(OnStates):
    """Inference by quadrature, in O(T num_points²), for a state that is one real number.

    It is exact to rounding if the grid covers the posterior and resolves the transition, and it
    warns if not. Under `jit` it then gives NaN.
    """

    low: float
    high: float
    num_points: int = 256

    _marginals: ClassVar[type[WeightedPoints]] = _Cells

    def __post_init__(self) -> None:
        ends = np.asarray(self.low)[()], np.asarray(self.high)[()]
        if not all(isinstance(end, numbers.Real) for end in ends):
            raise TypeError(f"Grid's ends are {self.low!r} and {self.high!r}. Give two numbers.")
        if not -math.inf < ends[0] < ends[1] < math.inf:
            raise ValueError(f"Grid's ends are {ends[0]} and {ends[1]}. Give finite low < high.")
        count = check_count("num_points", self.num_points, least=3)
        vars(self).update(low=float(ends[0]), high=float(ends[1]), num_points=count)

    @property
    def _spacing(self) -> float:
        return (self.high - self.low) / (self.num_points - 1)

    def states(self, step: Step) -> States:
        state = jax.eval_shape(step.initial().sample, jax.random.key(0))
        line = jnp.asarray(np.linspace(self.low, self.high, self.num_points))
        points = jax.tree.map(lambda a: line.reshape(-1, *a.shape), state)
        return States(points, math.log(self._spacing))

    def check(self, model: Model, series: Series) -> None:
        state, name = signature(model, series.one().inputs).state, type(model).__name__
        leaves = jax.tree.leaves(state)
        if not all(map(is_float, leaves)):
            raise ValueError(
                f"Grid needs a continuous state, but {name}'s is discrete. "
                f"Use method=smc.ForwardBackward() or smc.Particles()."
            )
        if sum(leaf.size for leaf in leaves) != 1:
            raise ValueError(
                f"Grid needs a state that is one number, but {name}'s has shape "
                f"{describe_shapes(state)}. Use method=smc.Particles()."
            )
        if not _has_densities(example_step(model, series.one().inputs)):
            raise ValueError(
                f"Grid needs initial and transition to have densities, but {name} has a "
                f"deterministic one. Use method=smc.Particles()."
            )
        needed = self.num_points**2 * num_bytes(state)
        check_fits(needed, f"A grid of {self.num_points:,} points", "Use fewer points.")
        reach = max(abs(self.low), abs(self.high))
        if np.finfo(leaves[0].dtype).eps * reach > 1e-3 * self._spacing:
            raise ValueError(
                f"{leaves[0].dtype} cannot space points {self._spacing:.3g} apart at {reach:.3g}. "
                f"Centre the state, or call jax.config.update('jax_enable_x64', True) first."
            )

    def doubt(self, model: Model, series: Series) -> str | None:
        at_edges, transition, posterior, is_impossible, _ = now(_health, self, model, series)
        if transition < 1 or posterior < _NARROWEST_POSTERIOR:
            what = "transition" if transition < 1 else "posterior"
            coarse = (
                f"The grid's spacing, {self._spacing:.3g}, is wider than the {what}, which makes "
                f"the likelihood wrong and often too high. Raise num_points, or narrow the grid."
            )
        else:
            coarse = None
        reached = at_edges > _NEGLIGIBLE
        if reached.any():
            ends = np.array([f"low = {self.low:g}", f"high = {self.high:g}"])[reached]
            cut = (
                f"The state's posterior reaches the grid's edge at {' and at '.join(ends)}, and "
                f"what lies beyond is cut off. Widen the grid."
            )
            return cut if coarse is None else f"{cut} {coarse}"
        if is_impossible and coarse is None:
            return (
                "At some step the likelihood is zero or undefined on the grid. Check that the grid "
                "covers the state, and holds only values that the state can take."
            )
        return coarse or self._unconverged(model, series)

    @program
    def is_far_off(self, model: Model, series: Series) -> Array:
        model, series = jax.lax.stop_gradient((model, series))
        at_edges, transition, posterior, _, cut_off = _health(self, model, series)
        is_cut = (at_edges.max() > _NEGLIGIBLE) & (_TAIL * cut_off > _LARGEST_CHANGE)
        steps = series.num_steps if series.length is None else series.length.sum()
        is_coarse = (transition < 1) | (posterior < _NARROWEST_POSTERIOR)
        is_coarse &= steps * _aliasing(jnp.minimum(transition, posterior)) > _LARGEST_CHANGE
        return is_cut | is_coarse | (self._change_if_finer(model, series) != 0)

    def is_belief_far_off(self, belief: Belief) -> Array:
        probs = jnp.exp(belief.log_probs)
        height = jnp.maximum(probs[0], probs[-1]) / probs.max()
        return jnp.maximum(_TAIL * height, _aliasing(_width(probs))) > _LARGEST_CHANGE

    def stream_marginals(self, belief: Belief) -> Marginals:
        if is_concrete(belief):
            log_probs = np.asarray(belief.log_probs)
            if log_probs[[0, -1]].max() > log_probs.max() + math.log(_NEGLIGIBLE):
                warnings.warn(
                    "The state has reached the grid's edge. Widen the grid.", stacklevel=4
                )
        return super().stream_marginals(belief)

    def _change_if_finer(self, model: Model, series: Series) -> Any:
        """In the log-likelihood, or 0 if it is negligible.

        Widths say enough only of a Gaussian. A kink or a heavy tail needs a finer grid.
        """
        if traits(example_step(model, series.one().inputs)).transition.is_gaussian:
            return 0.0
        finer = dataclasses.replace(self, num_points=3 * self.num_points // 2)
        arguments = (self, finer), model, series
        return now(_change, *arguments) if is_concrete(arguments) else _change(*arguments)

    def _unconverged(self, model: Model, series: Series) -> str | None:
        if not (change := float(self._change_if_finer(model, series))):
            return None
        return (
            f"Half as many points again change the log-likelihood by {change:.2g}, so the "
            f"grid is too coarse for the transition's shape. Raise num_points, or narrow the grid."
        )


@by_shape
def _has_densities(step: Step) -> bool:
    x = step.initial().sample(jax.random.key(0))
    return step.initial()._has_density() and step.transition(x)._has_density()


@program
def _change(grids: tuple[Grid, ...], model: Model, series: Series) -> Array:
    own, better = (
        over_series(functools.partial(g.log_likelihood, model), series, None).sum() for g in grids
    )
    matters = abs(better - own) > jnp.maximum(_LARGEST_CHANGE, 20 * epsilon() * abs(own))
    return jnp.where(matters, better - own, 0)


def _width(probs: Array) -> Array:
    index = jnp.arange(probs.shape[-1])
    mean = jnp.sum(probs * index, axis=-1, keepdims=True)
    return jnp.sqrt(jnp.sum(probs * (index - mean) ** 2, axis=-1))


def _aliasing(width: Array) -> Array:
    """The relative error of the sum over a Gaussian of this width."""
    return 2 * jnp.exp(-2 * math.pi**2 * width**2)


@program
def _health(grid: Grid, model: Model, series: Series) -> _Health:
    def of_series(series: Series, key: None) -> _Health:
        chain = grid.chain(model, series)
        increments, _, filtered = passes.filter(chain)
        smoothed = passes.smooth(chain).probs
        both = jnp.where(chain.real[:, None], jnp.stack([filtered, smoothed]), jnp.nan)
        relative = both / both.max(axis=-1, keepdims=True)
        matters = jnp.any(relative > _NEGLIGIBLE, axis=0)

        def narrowest(t: Array, origins: Array) -> Array:
            rows = jax.nn.softmax(chain.log_transition(t))
            is_inside = (jnp.argmax(rows, axis=1) % (grid.num_points - 1)) > 0
            return jnp.min(jnp.where(origins & is_inside, _width(rows), jnp.inf))

        origins = matters[:-1] & chain.real[1:, None]
        if chain.is_homogeneous:
            transition = narrowest(jnp.ones((), int), origins.any(axis=0))
        else:
            moves = jnp.arange(1, series.num_steps), origins
            transition = jnp.min(jax.lax.map(lambda row: narrowest(*row), moves), initial=jnp.inf)
        at_edges = relative[..., jnp.array([0, -1])]
        is_inside = ~jnp.any(at_edges > _NEGLIGIBLE, axis=-1)  # a cut posterior only looks narrow
        return _Health(
            jnp.nanmax(at_edges, axis=(0, 1)),
            transition,
            jnp.nanmin(jnp.where(is_inside, _width(both), jnp.inf)),
            ~jnp.all(jnp.isfinite(increments)),
            jnp.nansum(at_edges.max(axis=0)),
        )

    at_edges, transition, posterior, is_impossible, cut_off = over_series(of_series, series, None)
    return _Health(
        jnp.nanmax(at_edges, axis=0),
        transition.min(),
        jnp.nanmin(posterior),
        is_impossible.any(),
        cut_off.sum(),
    )
