"""The linear-Gaussian model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.core.constraints import Constraint, covariance, real
from smcjax.core.leaves import as_parameter
from smcjax.core.linalg import matmul
from smcjax.core.model import Model
from smcjax.core.record import Role, declare, param, static
from smcjax.core.types import Parameter, PyTree, is_concrete
from smcjax.dist import Diffuse, MultivariateNormal
from smcjax.gaussian import stability
from smcjax.gaussian.kalman import Kalman
from smcjax.gaussian.system import Affine

SHAPES = {
    "initial_mean": "D",
    "initial_cov": "DD",
    "transition_matrix": "DD",
    "transition_cov": "DD",
    "transition_offset": "D",
    "transition_input_matrix": "DU",
    "observation_matrix": "MD",
    "observation_cov": "MM",
    "observation_offset": "M",
    "observation_input_matrix": "MU",
}


def _may_vary(rank: int, constraint: Constraint = real, **default: Any) -> Any:
    return declare(role=Role(constraint, step_rank=rank), **default)


class LinearGaussian(Model):
    """x[t] = F x[t - 1] + c + B u[t] + N(0, Q),    y[t] = H x[t] + d + G u[t] + N(0, R).

    Any transition or observation array may have an extra first axis, with a row for each step.
    Such an array is never fitted. Any covariance may be singular, and a scalar is a 1 × 1 matrix.

    Attributes:
        initial_mean, initial_cov: of the state of the first observation.
        diffuse: true, or a boolean for each component, where nothing is known of the first state.
            An infinite variance in `initial_cov` says the same. If all are diffuse, leave out
            `initial_mean` and `initial_cov`.
    """

    initial_mean: Parameter = None
    initial_cov: Parameter = param(None, covariance)
    transition_matrix: Parameter = _may_vary(2)
    transition_cov: Parameter = _may_vary(2, covariance)
    observation_matrix: Parameter = _may_vary(2)
    observation_cov: Parameter = _may_vary(2, covariance)
    transition_offset: Parameter = _may_vary(1, default=None)
    observation_offset: Parameter = _may_vary(1, default=None)
    transition_input_matrix: Parameter = _may_vary(2, default=None)
    observation_input_matrix: Parameter = _may_vary(2, default=None)
    diffuse: Any = static(False)

    def initial(self, u: PyTree) -> Any:
        mean = self.initial_mean
        mean = jnp.zeros(self.transition_matrix.shape[-1]) if mean is None else mean
        if self.diffuse:
            return Diffuse(mean, self.initial_cov, self.diffuse)
        return MultivariateNormal(mean, self.initial_cov)

    def transition(self, x: Array, u: PyTree) -> MultivariateNormal:
        mean = matmul(self.transition_matrix, x) + self._offset("transition", u)
        return MultivariateNormal(mean, self.transition_cov)

    def observation(self, x: Array, u: PyTree) -> MultivariateNormal:
        mean = matmul(self.observation_matrix, x) + self._offset("observation", u)
        return MultivariateNormal(mean, self.observation_cov)

    def default_method(self) -> Kalman:
        return Kalman()

    @property
    def spectral_radius(self) -> Array:
        """The largest modulus of an eigenvalue of F. Below 1, the state is stable."""
        return jnp.abs(jnp.linalg.eigvals(self._constant("transition").matrix)).max()

    @property
    def stationary_mean(self) -> Array:
        """The state's long-run mean, with the inputs at 0."""
        return self._stationary()[0]

    @property
    def stationary_cov(self) -> Array:
        """The state's long-run covariance."""
        return self._stationary()[1]

    @property
    def steady_state_gain(self) -> Array:
        """`(D, M)` the limit of the filter's gain on a series without gaps; NaN if it has none."""
        return stability.steady_state_gain(
            self._constant("transition"), self._constant("observation")
        )

    def _offset(self, part: str, u: PyTree) -> Array | float:
        offset, matrix = getattr(self, f"{part}_offset"), getattr(self, f"{part}_input_matrix")
        offset = 0.0 if offset is None else offset
        if matrix is None:
            is_read = (
                self.transition_input_matrix is not None
                or self.observation_input_matrix is not None
            )
            if u is not None and not is_read and self._is_plain():
                raise ValueError(
                    "LinearGaussian got inputs, but has no matrix to apply to them. Give it a "
                    "transition_input_matrix or an observation_input_matrix."
                )
            return offset
        if getattr(u, "size", None) != matrix.shape[1]:
            raise ValueError(
                f"{part}_input_matrix has shape {matrix.shape}, but a row of inputs has shape "
                f"{getattr(u, 'shape', None)}. Give inputs of shape (T, {matrix.shape[1]})."
            )
        return offset + matmul(matrix, jnp.ravel(u).astype(float))

    def _constant(self, part: str) -> Affine:
        matrix, offset, cov = (getattr(self, f"{part}_{a}") for a in ("matrix", "offset", "cov"))
        offset = jnp.zeros(matrix.shape[-2]) if offset is None else offset
        if (matrix.ndim, offset.ndim, cov.ndim) != (2, 1, 2):
            raise ValueError(f"The {part} varies with time, so it has no long-run behaviour.")
        return Affine(matrix, offset, cov)

    def _stationary(self) -> tuple[Array, Array]:
        move = self._constant("transition")
        if is_concrete(self.spectral_radius) and self.spectral_radius >= 1:
            raise ValueError(
                f"The spectral radius is {self.spectral_radius:g}, so the state has no stationary "
                f"distribution. It must be below 1."
            )
        return stability.stationary(move)

    def _is_plain(self) -> bool:
        """False for a subclass that changes the model, or that brings its own M-step."""
        methods = "initial", "transition", "observation"
        is_same = all(
            getattr(type(self), name) is getattr(LinearGaussian, name) for name in methods
        )
        return is_same and not hasattr(self, "m_step")

    def _inert(self) -> dict[str, np.ndarray]:
        if not self.diffuse:
            return {}
        flat = np.array(self.diffuse)
        masks = {"initial_mean": flat, "initial_cov": flat | flat[:, None]}
        return {name: mask for name, mask in masks.items() if getattr(self, name) is not None}

    def _normalize(self) -> None:
        values = vars(self)
        sizes: dict[str, int] = {}
        for name, axes in SHAPES.items():
            if values[name] is not None:
                array = jnp.asarray(
                    as_parameter(f"{type(self).__name__}.{name}", values[name]), float
                )
                values[name] = array.reshape((1,) * len(axes)) if array.ndim == 0 else array
        for name in sorted(SHAPES, key=lambda name: not name.endswith("n_matrix")):
            if values[name] is not None:
                _check_shape(name, values[name].shape, sizes)
        self._mark_diffuse(sizes["D"])
        super()._normalize()

    def _mark_diffuse(self, size: int) -> None:
        flat, cov = np.asarray(self.diffuse), self.initial_cov
        if flat.dtype != bool or flat.shape not in ((), (size,)):
            raise ValueError(f"diffuse is {self.diffuse!r}. Give one boolean, or {size} of them.")
        flat = np.broadcast_to(flat, size)
        if cov is not None and is_concrete(cov):
            flat = flat | (np.diag(np.asarray(cov)) == np.inf)
        if cov is not None and flat.any():
            vars(self)["initial_cov"] = jnp.where(flat | flat[:, None], 0, cov)
        vars(self)["diffuse"] = tuple(flat.tolist()) if flat.any() else False
        if not flat.all() and (cov is None or self.initial_mean is None):
            raise TypeError(
                "LinearGaussian needs initial_mean and initial_cov. If nothing is known of the "
                "first state, pass diffuse=True."
            )


def _check_shape(name: str, shape: tuple[int, ...], sizes: dict[str, int]) -> None:
    """The first array with an axis sets its size."""
    axes = SHAPES[name]
    ranks = (len(axes),) if name.startswith("initial") else (len(axes), len(axes) + 1)
    if len(shape) not in ranks or any(
        sizes.setdefault(axis, n) != n for axis, n in zip(axes, shape[-len(axes) :], strict=True)
    ):
        wanted = ", ".join(str(sizes.get(axis, axis)) for axis in axes)
        raise ValueError(
            f"{name} has shape {shape}, but must have shape ({wanted}{',' * (len(axes) == 1)})"
            + (", or that with a first axis of steps." if len(ranks) > 1 else ".")
        )
