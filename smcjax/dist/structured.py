"""Distributions whose components are correlated, deterministic or named."""

import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.loops import branch
from smcjax.core.constraints import covariance
from smcjax.core.control import in_any_series
from smcjax.core.distribution import (
    MOST_OUTCOMES,
    Distribution,
    GapRule,
    Support,
    as_distribution,
    can_be_drawn,
)
from smcjax.core.leaves import is_numeric_list
from smcjax.core.linalg import LOG_2PI, cholesky, matmul, normal_log_density, psd_cholesky
from smcjax.core.record import param, static
from smcjax.core.tracing import zeros
from smcjax.core.types import Parameter, PyTree, epsilon, is_float, select, sum_leaves, take
from smcjax.dist.continuous import Normal
from smcjax.dist.elementwise import Numeric


class MultivariateNormal(Numeric, kw_only=False):
    """A Gaussian vector. With a singular `cov` it can be sampled, but has no density."""

    loc: Parameter
    cov: Parameter = param(constraint=covariance)

    def _normalize(self) -> None:
        super()._normalize()
        if self.loc.ndim == 0 or self.cov.shape[-2:] != 2 * self.loc.shape[-1:]:
            raise ValueError(
                f"MultivariateNormal got loc of shape {self.loc.shape} and cov of shape "
                f"{self.cov.shape}. Give shapes (D,) and (D, D), or use Normal."
            )

    def sample(self, key: Array) -> Array:
        shape = jnp.broadcast_shapes(self.loc.shape, self.cov.shape[:-1])
        colour = jnp.vectorize(lambda cov, z: matmul(psd_cholesky(cov), z), signature=_MATVEC)
        return self.loc + colour(self.cov, jax.random.normal(key, shape))

    def _influence(self, key: Array) -> Array:
        return self.loc + self.cov.sum(axis=(-2, -1))[..., None]

    def log_prob(self, x: Any) -> Array:
        return _log_density(self.cov, jnp.asarray(x, float) - self.loc).sum()

    def _observed_log_prob(self, y: Array) -> Array:
        # A missing component becomes an independent standard normal at 0, which is taken out.
        seen = ~jnp.isnan(y)
        cov = jnp.where(seen[..., None] & seen[..., None, :], self.cov, jnp.eye(y.shape[-1]))
        residual = jnp.where(seen, jnp.where(seen, y, 0) - self.loc, 0)
        density = _log_density(cov, residual).sum() + LOG_2PI / 2 * jnp.sum(~seen)
        return jnp.where(seen.any(), density, 0)

    def _gaussian(self) -> tuple[Array, Array] | None:
        return (self.loc, self.cov) if self.loc.ndim == 1 and self.cov.ndim == 2 else None

    def _moments(self) -> tuple[Array, Array]:
        loc, variance = jnp.broadcast_arrays(self.loc, jnp.diagonal(self.cov, 0, -2, -1))
        return loc, variance

    def _cdf(self, x: Array) -> Array:
        loc, variance = self._moments()
        return Normal(loc, jnp.sqrt(variance))._cdf(x)


_MATVEC = "(d,d),(d)->(d)"
_log_density = jnp.vectorize(
    lambda cov, residual: normal_log_density(residual, cholesky(cov)), signature="(d,d),(d)->()"
)


class Delta(Distribution, kw_only=False):
    """All the mass on `value`. Its `log_prob` is 0 there, to within rounding."""

    value: Parameter

    def _normalize(self) -> None:
        vars(self)["value"] = jax.tree.map(jnp.asarray, self.value, is_leaf=is_numeric_list)

    def sample(self, key: Array) -> PyTree:
        return self.value

    def log_prob(self, x: PyTree) -> Array:
        def differs(value: Array, a: Array) -> Array:
            slack = 16 * epsilon() * jnp.abs(value) if is_float(value) else 0
            return ~(jnp.abs(jnp.asarray(a, float) - value) <= slack)

        return jnp.where(sum_leaves(jax.tree.map(differs, self.value, x)) > 0, -jnp.inf, 0.0)

    def _observed_log_prob(self, y: PyTree) -> Array:
        return self.log_prob(_fill_gaps(y, self.value))

    def _support(self) -> PyTree:
        whole = Support("whole numbers", whole=True)
        return jax.tree.map(lambda a: Support() if is_float(a) else whole, self.value)

    def _edges(self, x: PyTree) -> list[Array]:
        return jax.tree.leaves(self.value)

    def _has_density(self) -> bool:
        return not any(map(is_float, jax.tree.leaves(self.value)))

    def _moments(self) -> tuple[PyTree, PyTree]:
        mean = jax.tree.map(lambda a: a.astype(float), self.value)
        return mean, jax.tree.map(jnp.zeros_like, mean)

    def _cdf(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda value, a: (a >= value).astype(float), self.value, x)


class Joint(Distribution):
    """A distribution over a dict, drawn in the order written.

    Each part is a distribution, or a function that returns one. The function's arguments name
    earlier parts: `Joint(n=Bernoulli(probs=0.1), c=lambda n: Normal(n, 1.0))`.
    """

    _plain: dict[str, Any]
    _order: tuple[tuple[str, Callable[..., Any] | None], ...] = static()

    def __init__(self, **parts: Any) -> None:
        if not parts:
            raise TypeError("Joint needs at least one part, such as Joint(x=Normal(0.0, 1.0)).")
        plain = {name: part for name, part in parts.items() if can_be_drawn(part)}
        order = tuple((name, None if name in plain else part) for name, part in parts.items())
        for index, (name, function) in enumerate(order):
            if name in plain:
                continue
            if not callable(function):
                raise TypeError(
                    f"Joint's part {name} is a {type(function).__name__}. Give a distribution, or "
                    f"a function of earlier parts that returns one."
                )
            for argument, spec in inspect.signature(function).parameters.items():
                if argument not in list(parts)[:index] and spec.default is spec.empty:
                    raise TypeError(
                        f"Joint's part {name} reads {argument!r}, which is not an earlier part. "
                        f"Name its arguments after parts that come before it."
                    )
        super().__init__(_plain=plain, _order=order)

    def __getitem__(self, name: str) -> Any:
        """A part, as it was given."""
        return self._plain[name] if name in self._plain else dict(self._order)[name]

    def __repr__(self) -> str:
        return f"Joint({', '.join(f'{name}={self[name]!r}' for name, _ in self._order)})"

    def sample(self, key: Array) -> dict[str, PyTree]:
        x: dict[str, PyTree] = {}
        keys = jax.random.split(key, len(self._order))
        for part_key, (name, part) in zip(keys, self._parts(x), strict=True):
            x[name] = part.sample(part_key)
        return x

    def log_prob(self, x: dict[str, PyTree]) -> Array:
        return _sum_in_order([part.log_prob(x[name]) for name, part in self._parts(x)])

    def _parts(self, x: dict[str, PyTree]) -> Iterator[tuple[str, Distribution]]:
        """Each part in turn. `x` need only hold the earlier values by the time one is reached."""
        for name, function in self._order:
            given = {parent: x[parent] for parent in self._parents(name)}
            part = self._plain[name] if function is None else function(**given)
            yield name, as_distribution(part, f"Joint's part {name}")

    def _parents(self, name: str) -> list[str]:
        if name in self._plain:
            return []
        names = [known for known, _ in self._order]
        return [
            p for p in inspect.signature(self[name]).parameters if p in names[: names.index(name)]
        ]

    def _any_parts(self) -> Iterator[tuple[str, Distribution]]:
        return self._parts(self.sample(jax.random.key(0)))

    def _observed_log_prob(self, y: dict[str, PyTree]) -> Array:
        parents = {parent for name, _ in self._order for parent in self._parents(name)}
        filled: dict[str, PyTree] = {}
        terms = []
        for name, part in self._parts(filled):
            if name in parents:
                filled[name] = _fill_gaps(y[name], _draw_for_gaps(part, y[name]))
            unknown = sum_leaves(jax.tree.map(jnp.isnan, [y[p] for p in self._parents(name)])) > 0
            seen = sum_leaves(jax.tree.map(jnp.isfinite, y[name])) > 0
            terms.append(jnp.where(unknown & seen, jnp.nan, part._observed_log_prob(y[name])))
        return _sum_in_order(terms)

    def _support(self) -> PyTree:
        return {name: part._support() for name, part in self._any_parts()}

    def _edges(self, x: PyTree) -> list[Array]:
        return [edge for name, part in self._parts(x) for edge in part._edges(x[name])]

    def _has_density(self) -> bool:
        return all(part._has_density() for _, part in self._any_parts())

    def _is_simulated(self) -> bool:
        return any(part._is_simulated() for _, part in self._any_parts())

    def _is_proper(self) -> bool:
        return all(part._is_proper() for _, part in self._any_parts())

    def _smooth_in(self, x: PyTree) -> PyTree:
        return [part._smooth_in(x[name]) for name, part in self._parts(x)]

    def _gap_rules(self) -> list[GapRule]:
        rules = []
        for name, part in self._any_parts():
            for missing, observed, reason in part._gap_rules():
                rules.append(GapRule((name, *missing), (name, *observed), reason))
            for parent in self._parents(name):
                reason = f"{name} depends on the missing {parent}. Mark {name} as missing too."
                rules.append(GapRule((parent,), (name,), reason))
        return rules

    def _outcomes(self) -> PyTree | None:
        parts = {name: part._outcomes() for name, part in self._any_parts()}
        if any(values is None for values in parts.values()):
            return None
        sizes = [len(jax.tree.leaves(values)[0]) for values in parts.values()]
        if math.prod(sizes) > MOST_OUTCOMES:
            return None
        choices = np.indices(sizes).reshape(len(sizes), -1)
        return {name: take(parts[name], rows) for name, rows in zip(parts, choices, strict=True)}

    def _independent(self, ask: Callable[[str, Distribution], Any]) -> dict[str, Any] | None:
        """Each part's answer, if the parts are independent and all have one."""
        if len(self._plain) < len(self._order):
            return None
        answers = {name: ask(name, part) for name, part in self._parts({})}
        return None if any(answer is None for answer in answers.values()) else answers

    def _gaussian(self) -> tuple[PyTree, Array] | None:
        parts = self._independent(lambda _, part: part._gaussian())
        if parts is None:
            return None
        cov = jax.scipy.linalg.block_diag(*(parts[name][1] for name in sorted(parts)))
        return {name: mean for name, (mean, _) in parts.items()}, cov

    def _moments(self) -> tuple[PyTree, PyTree] | None:
        parts = self._independent(lambda _, part: part._moments())
        if parts is None:
            return None
        return {n: m for n, (m, _) in parts.items()}, {n: v for n, (_, v) in parts.items()}

    def _cdf(self, x: PyTree) -> PyTree | None:
        return self._independent(lambda name, part: part._cdf(x[name]))


def _draw_for_gaps(part: Distribution, y: PyTree) -> PyTree:
    """A draw, which can cost far more than the density, or zeros if `y` has no gap."""

    def draw() -> PyTree:
        return jax.lax.stop_gradient(part.sample(jax.random.key(0)))

    has_gap = in_any_series(sum_leaves(jax.tree.map(jnp.isnan, y)) > 0)
    return branch(has_gap, draw, lambda: zeros(jax.eval_shape(draw)))


def _fill_gaps(y: PyTree, filler: PyTree) -> PyTree:
    """`y` with its gaps filled. An integer filler makes the result an integer, so it can index."""

    def fill(a: Array, b: Array) -> Array:
        return jnp.where(jnp.isnan(a), jax.lax.stop_gradient(b), a).astype(jnp.result_type(b))

    return jax.tree.map(fill, y, filler)


def _sum_in_order(terms: list[Array]) -> Array:
    """The sum, in which an impossible part outweighs any NaN that its value causes later."""
    total = terms[0]
    for term in terms[1:]:
        total = select(total == -jnp.inf, total, total + term)
    return total
