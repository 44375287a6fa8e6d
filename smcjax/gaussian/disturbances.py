"""The Gaussian approximation of a path with noise-free or diffuse parts, in its disturbances.

With x[t] = F(x[t - 1], z[t]), the mode is the z that maximises Σ log g(y[t] | x[t]) - |z[t]|² / 2,
where a diffuse component of z has no such penalty. That is a problem of optimal control, whose
Newton step is differential dynamic programming (Mayne). Passing quadratics ψ backwards, as in
`chain`, leaves a rule with feedback for the deviations d of x and w of z:

    w[t] = push[t] - strain[t] d[t - 1] + shrinkage[t]ᵀ ε[t]
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.linalg import diagonal, half_log_det, matmul
from smcjax.core.model import Model
from smcjax.core.program import now, program
from smcjax.core.series import Series, over_series
from smcjax.core.steps import Step, over_steps
from smcjax.core.traits import example_step
from smcjax.core.types import PyTree, epsilon, is_concrete, prepend, select, take
from smcjax.gaussian.chain import UNSETTLED, Chain, Path, ascend
from smcjax.gaussian.marginals import Layout
from smcjax.gaussian.noise import NoiseForm, disturbed, linearized, noise_form
from smcjax.gaussian.twist import Link, Move, Quadratic, inverse_factor

_LEAST_PIVOT = 256  # in units of ε: the share of a diffuse component's precision that is its own
_MOST_DRIFT = 0.1  # of the log-determinant in a further Newton step; it is 0.5 with no mode ahead


class Point(NamedTuple):
    """States and their disturbances, both `(T, D)`."""

    x: Array
    z: Array


class Rule(NamedTuple):
    """The chain around a path, with the rule for its disturbances. Each field has time first.

    Attributes:
        z: the path's own disturbances.
        precision: that of their prior: 1, or 0 where diffuse.
    """

    psi: Quadratic
    links: Link
    z: Array
    precision: Array
    push: Array
    strain: Array

    @staticmethod
    def of_step(
        move: Move, psi: Quadratic, z: Array, precision: Array, bend: Array | None = None
    ) -> tuple["Rule", tuple[Array, Array]]:
        """One row, and the slope and curvature that it passes back.

        Args:
            move: F's expansion. Its mean is a deviation from ψ's centre.
            bend: `(2D, 2D)` the Hessian of slope · F in the state before and z, if F is not affine.
        """
        (offset, matrix, factor), size = move, len(z)
        slope, weighted = psi.slope - matmul(psi.curvature, offset), matmul(factor.T, psi.curvature)
        own, cross = jnp.diag(precision) + matmul(weighted, factor), matmul(weighted, matrix)
        if bend is not None:
            own, cross = own - bend[size:, size:], cross - bend[size:, :size]
        shrinkage = inverse_factor(own)

        def solve(force: Array) -> Array:
            return matmul(shrinkage.T, matmul(shrinkage, force))

        push, strain = solve(matmul(factor.T, slope) - precision * z), solve(cross)
        gain = matrix - matmul(factor, strain)
        curvature = matmul(gain.T, matmul(psi.curvature, gain))
        curvature += matmul(strain.T * precision, strain)
        if bend is not None:
            both = jnp.concatenate([np.eye(size), -strain])
            curvature -= matmul(both.T, matmul(bend, both))
        link = Link(move, offset + matmul(factor, push), gain, shrinkage)
        earlier = matmul(gain.T, slope) + matmul(strain.T, precision * z), curvature
        return Rule(psi, link, z, precision, push, strain), earlier

    @property
    def point(self) -> Point:
        return Point(self.psi.centre, self.z)

    def deviations(self, noise: Array | None = None) -> Array:
        return Chain(self.psi, self.links).deviations(noise)

    def improved(self) -> Point:
        """One Newton step on, to first order in F."""
        deviations = self.deviations()
        feedback = jax.vmap(matmul)(self.strain, jnp.roll(deviations, 1, axis=0))
        return Point(self.psi.centre + deviations, self.z + self.push - feedback)


class Disturbances(NamedTuple):
    """A model and a series, seen as a function of z. It stands in for a `Path`."""

    model: Model
    series: Series

    @property
    def form(self) -> NoiseForm:
        return noise_form(example_step(self.model, self.series.inputs))

    @property
    def layout(self) -> Layout:
        return Path(*self).layout

    @property
    def origin(self) -> Point:
        """No disturbance at all. It is only a start, since its states do not follow from that."""
        return Point(*jnp.zeros((2, self.series.num_steps, self.layout.size)))

    def up_to(self, t: Array) -> "Disturbances":
        """With the steps after t as padding."""
        return Disturbances(self.model, self.series._replace(length=t + 1))

    def chain(self, point: Point, exact: Array | bool = False, shares: Any = None) -> Rule:
        """`shares`, each 1 or 0, say whether ψ has its own observation, and the later ones."""
        (x, z), path = point, Path(*self)
        size, before = x.shape[1], prepend(x[0], x[:-1])
        later = over_steps(linearized, *self, x[:-1], z[1:], start=1)
        mean, matrix, factor = prepend(linearized(Step.of(*self, 0), None, z[0]), later)
        moves, own = select(
            path.is_real,
            (Move(mean - x, matrix, factor), path.observations(x, exact)[1:]),
            (Move(before - x, np.eye(size)[None], 0), (0, 0)),  # type: ignore[arg-type]
        )
        precision = np.ones(x.shape)
        precision[0] = np.logical_not(self.form.is_diffuse)

        def retreat(later: PyTree, row: PyTree) -> PyTree:
            t, move, own, previous, centre, z, precision = row
            if shares is not None:
                own, later = (select(shares[i], a, (0, 0)) for i, a in enumerate((own, later)))
            psi, bend = Quadratic(centre, *own).plus(*later), None
            if exact is not False and not self.form.is_affine:
                bend = jnp.where(exact, self._bend(t, previous, z, psi.slope), 0)
            return Rule.of_step(move, psi, z, precision, bend)[::-1]

        rows = jnp.arange(len(x)), moves, own, before, x, z, precision
        flat = jnp.zeros(size), jnp.zeros((size, size))
        rule = jax.lax.scan(retreat, flat, rows, reverse=True)[1]
        return self._nan_if_undetermined(rule) if any(self.form.is_diffuse) else rule

    def log_terms(self, rule: Rule) -> tuple[Array, float]:
        """`(T,)` the terms of log p(z, y), up to a constant, and no log-determinant."""
        seen = over_steps(Step.log_observation, *self, self.layout.unflatten(rule.psi.centre))
        prior = jnp.sum(rule.precision * rule.z**2, axis=1) / 2
        return jnp.where(Path(*self).is_real, seen - prior, 0), 0.0

    def maximize(
        self, tolerance: float, num_exact: int = 0, start: Point | None = None
    ) -> tuple[Rule, Array]:
        """The rule at a local maximum, and the `log_terms` there. Only the z of `start` matters."""

        def newton(point: Point, is_polishing: Array) -> PyTree:
            rule = self.chain(point, num_exact > 0 and is_polishing)
            fit, step = self.log_terms(rule)[0], (rule.push, rule.strain)
            return fit.sum(), select(jnp.isfinite(rule.push[0]).all(), step, (0, 0)), (rule, fit)

        start = self.origin if start is None else start
        rule, fit = ascend(newton, start, tolerance, num_exact, self._moved)[1]
        if any(self.form.is_diffuse):  # the likelihood may rise for ever, as for counts of 0
            here, further = _log_det(rule), _log_det(self.chain(rule.improved(), num_exact > 0))
            rule = _blank_start(abs(further - here) < _MOST_DRIFT, rule)
        return rule, fit

    def is_settled(self, rule: Rule) -> Array:
        """Whether a further Newton step is negligible, or within the rounding of the states."""
        spread = jnp.linalg.norm(rule.links.shrinkage, axis=1)

        def rounding(psi: Quadratic, link: Link) -> Array:
            response = matmul(link.shrinkage.T, matmul(link.factor.T, psi.curvature))
            return 100 * epsilon() * matmul(abs(response), abs(psi.centre))

        slack = UNSETTLED * spread + jax.vmap(rounding)(rule.psi, rule.links)
        return jnp.all(abs(rule.push) <= slack)

    def move(self, t: Array, previous: Array, z: Array) -> Array:
        """F at any step. In the padding the state stays."""
        first = disturbed(Step.of(*self, 0), None, z)
        return jnp.where(t == 0, first, self._later(t, previous, z))

    def _later(self, t: Array, previous: Array, z: Array) -> Array:
        step = Step.of(*self, jnp.clip(t, min=min(1, self.series.num_steps - 1)))
        return jnp.where(self.series.is_real(t), disturbed(step, previous, z), previous)

    def _moved(self, point: Point, step: tuple[Array, Array], length: Array) -> Point:
        """The model is run forwards, so a noise-free part obeys it exactly."""
        push, strain = select(length > 0, step, (0, 0))
        z = point.z + length * push

        def advance(previous: Array, row: PyTree) -> tuple[Array, Point]:
            t, before, z, strain = row
            z -= matmul(strain, previous - before)
            x = self._later(t, previous, z)
            return x, Point(x, z)

        first = Point(disturbed(Step.of(*self, 0), None, z[0]), z[0])
        rows = jnp.arange(1, len(z)), point.x[:-1], z[1:], strain[1:]
        return prepend(first, jax.lax.scan(advance, first.x, rows)[1])

    def _bend(self, t: Array, previous: Array, z: Array, slope: Array) -> Array:
        def along_slope(both: Array) -> Array:
            return jnp.sum(slope * self.move(t, *jnp.split(both, 2)))

        return -Quadratic.of(along_slope, jnp.concatenate([previous, z])).curvature

    def _nan_if_undetermined(self, rule: Rule) -> Rule:
        psi, (move, *_, shrinkage) = take((rule.psi, rule.links), 0)
        whole = diagonal(matmul(move.factor.T, matmul(psi.curvature, move.factor)))
        is_own = _LEAST_PIVOT * epsilon() * whole * diagonal(shrinkage) ** 2 < 1
        return _blank_start(jnp.all(is_own | ~np.array(self.form.is_diffuse)), rule)


def _log_det(rule: Rule) -> Array:
    return half_log_det(rule.links.shrinkage[0])


def _blank_start(is_known: Array, rule: Rule) -> Rule:
    def blank(a: Array) -> Array:
        return a.at[0].multiply(jnp.where(is_known, 1, jnp.nan))

    links = rule.links._replace(shrinkage=blank(rule.links.shrinkage))
    return rule._replace(links=links, push=blank(rule.push))


@program
def approximate(model: Model, series: Series) -> tuple[Rule, Array]:
    """The rule at the mode, and whether it is finite."""
    rule, _ = Disturbances(model, series).maximize(tolerance=1e-3)
    return rule, jnp.isfinite(rule.push[0]).all()  # a NaN spreads to the first step


def undetermined(model: Model, series: Series) -> str | None:
    """A message, if the data leave a diffuse part of a concrete model's first state unknown."""
    if not any(noise_form(example_step(model, series.one().inputs)).is_diffuse):
        return None
    if now(_are_sound if series.is_stack else approximate, model, series)[1].all():
        return None
    return (
        f"The data do not determine the diffuse part of {type(model).__name__}'s first state: a "
        f"component is never seen, or only together with others, or its likelihood has no maximum, "
        f"as with counts that are all 0. Give that component a finite variance."
    )


def refuse_undetermined(model: Model, series: Series) -> None:
    if is_concrete((model, series)) and (message := undetermined(model, series)):
        raise ValueError(message)


@program
def _are_sound(model: Model, stack: Series) -> tuple[None, Array]:
    return None, over_series(lambda one, _: approximate(model, one)[1], stack, None)
