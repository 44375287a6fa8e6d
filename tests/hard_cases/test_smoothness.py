"""Steps are not taken for smooth, nor smooth functions for rough."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.experimental.ode import odeint
from jax.scipy import linalg, special, stats

import smcjax as smc
from smcjax import dist
from smcjax.core.smoothness import GUARDS, SMOOTH, is_made_of

EDGES = np.array([-1.0, 0.0, 1.0])
LAPLACE = smc.LaplaceApproximation()
Y = np.random.default_rng(0).normal(size=12)


def model_with(move=lambda x: 0.8 * x, see=lambda x: x):
    class Bent(smc.Model):
        noise: float = smc.param(0.5, smc.positive)

        def initial(self, u):
            return dist.Normal(0.0, 1.0)

        def transition(self, x, u):
            return dist.Normal(move(x), 0.5)

        def observation(self, x, u):
            return dist.Normal(see(x), self.noise)

    return Bent()


def matrix(x):
    return jnp.outer(x, x) + jnp.eye(len(x))


def own_softmax(x):
    scaled = jnp.exp(x - lax.stop_gradient(x.max(-1, keepdims=True)))
    return scaled / scaled.sum(-1, keepdims=True)


def own_softplus(x):
    shift = jnp.maximum(x, 0)
    return shift + jnp.log(jnp.exp(-shift) + jnp.exp(x - shift))


def shifted_along_the_wrong_axis(x):
    peak = matrix(x).max(0)
    return peak + jnp.log(jnp.exp(matrix(x) - peak).sum(1))


@jax.jit
def softplus(x):
    """Rough, under a smooth function's name."""
    return jnp.maximum(x, 0)


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda x, change: (straight_through(*x), *change))


@jax.custom_vjp
def reverse_only(x):
    return 0.8 * x


reverse_only.defvjp(lambda x: (0.8 * x, None), lambda _, g: (0.8 * g,))

WITHOUT_DERIVATIVE = {  # each is 0.8 x
    "odeint": lambda x: odeint(lambda x, t: np.log(0.8) * x, x, jnp.arange(2.0))[1],
    "custom_vjp": reverse_only,
    "pure_callback": lambda x: jax.pure_callback(
        lambda a: 0.8 * np.asarray(a),
        jax.ShapeDtypeStruct((), x.dtype),
        x,
        vmap_method="expand_dims",
    ),
}
STEPS = {
    "digitize": lambda x: 2 * jnp.digitize(x, EDGES),
    "copysign": lambda x: jnp.copysign(1.0, x),
    "signbit": lambda x: 2.0 * jnp.signbit(x),
    "ge": lambda x: 2.0 * (x >= 0),
}


def named(module, names, argument=lambda x: x):
    found = {name: getattr(module, name) for name in names.split()}
    return {name: lambda x, f=f: f(argument(x)) for name, f in found.items()}


KNOWN = {
    **named(jnp, "exp expm1 exp2 log log1p log2 log10 sqrt cbrt square reciprocal sin cos tan"),
    **named(jnp, "arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh sinc deg2rad"),
    **named(jnp, "sum mean prod var std cumsum cumprod diff flip diag nansum nan_to_num gradient"),
    **named(nn, "softplus sigmoid log_sigmoid softmax log_softmax logsumexp silu gelu mish"),
    **named(nn, "squareplus standardize"),
    **named(special, "erf erfc erfinv expit logit gammaln digamma ndtr log_ndtr i1e"),
    **named(jnp.linalg, "inv det slogdet cholesky norm pinv eigh", matrix),
    **named(linalg, "expm", matrix),
    "logaddexp": lambda x: jnp.logaddexp(x, 0.0) + jnp.logaddexp2(x, 1.0),
    "logsumexp of rows": lambda x: special.logsumexp(matrix(x), axis=1, keepdims=True),
    "own softmax": lambda x: own_softmax(matrix(x)),
    "own softplus": own_softplus,
    "probit": lambda x: stats.norm.cdf(x, 1.0, 2.0),
    "cauchit": stats.cauchy.cdf,
    "xlogy": lambda x: special.xlogy(x, x) + special.xlog1py(2.0, x),
    "hypot": lambda x: jnp.hypot(x, 1.0),
    "solve": lambda x: jnp.linalg.solve(matrix(x), x) + linalg.solve(matrix(x), x),
    "cho_solve": lambda x: linalg.cho_solve(linalg.cho_factor(matrix(x)), x),
    "lu_solve": lambda x: linalg.lu_solve(linalg.lu_factor(matrix(x)), x),
    "polyval": lambda x: jnp.polyval(EDGES, x),
    "indexing": lambda x: jnp.roll(x, 1).at[0].add(x[2]).at[1].multiply(2.0)[np.array([2, 0])],
    "stacking": lambda x: jnp.stack(jnp.split(jnp.tile(jnp.pad(x, 1), 2), 2)).T.ravel(),
    "fft": lambda x: jnp.fft.irfft(jnp.fft.rfft(x)) + jnp.convolve(x, x)[0],
    "guard": lambda x: jnp.where(x == 0, 1, jnp.expm1(x) / x),
    "loop": lambda x: lax.fori_loop(0, 3, lambda i, x: jnp.where(i > 1, x, jnp.sin(x)), x),
    "branch": lambda x: lax.cond(jnp.ones(()) > 0, jnp.sin, jnp.cos, x),
    "fixed kink": lambda x: lax.scan(lambda c, k: (c * jnp.abs(k), c), x, EDGES)[1],
    "checkpoint": jax.checkpoint(jnp.sin),
}
DOUBTED = {
    **STEPS,
    **WITHOUT_DERIVATIVE,
    **named(jnp, "abs sign floor ceil round trunc rint sort argsort argmax max median frexp modf"),
    **named(jnp, "spacing ptp unwrap"),
    **named(nn, "relu elu leaky_relu hard_tanh soft_sign"),
    "searchsorted": lambda x: jnp.searchsorted(EDGES, x, method="sort"),
    "interp": lambda x: jnp.interp(x, EDGES, EDGES**2),
    "heaviside": lambda x: jnp.heaviside(x, 0.5),
    "remainder": lambda x: x % 1,
    "integer": lambda x: x.astype(int),
    "angle": lambda x: jnp.arctan2(x, -1.0),
    "scatter max": lambda x: jnp.zeros(3).at[0].max(x[0]),
    "reduce_precision": lambda x: lax.reduce_precision(x, 5, 2),
    "stop_gradient": lambda x: x * lax.stop_gradient(x),
    "half a softmax": lambda x: jnp.exp(x - x.max()),
    "wrong axis": shifted_along_the_wrong_axis,
    "softmax of a kink": lambda x: nn.softmax(jnp.abs(x)),
    "probit of a step": lambda x: special.ndtr(jnp.sign(x)),
    "a borrowed name": softplus,
    "straight through": straight_through,
    "carried": lambda x: lax.fori_loop(0, 3, lambda i, c: (jnp.abs(c[1]), x), (EDGES, EDGES))[0],
    "branch": lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
}


def test_smooth_functions_are_known():
    assert [n for n, f in KNOWN.items() if not is_made_of(SMOOTH | GUARDS, f, EDGES)] == []


def test_every_other_function_is_doubted():
    assert [n for n, f in DOUBTED.items() if is_made_of(SMOOTH | GUARDS, f, EDGES)] == []


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("place", ["move", "see"])
def test_a_step_is_refused_by_laplace_and_by_kalman(name, place):
    model = model_with(**{place: STEPS[name]})
    with pytest.raises(ValueError, match="without jumps"):
        smc.log_likelihood(model, Y, method=LAPLACE)
    with pytest.raises(ValueError, match="not an affine"):
        smc.log_likelihood(model, Y, method=smc.Kalman())


@pytest.mark.slow
@pytest.mark.parametrize(
    "move", [lambda x: 2 * x / jnp.abs(x), lambda x: jnp.where(jnp.maximum(x, 0) == x, x, x - 1)]
)
def test_a_step_made_of_kinks_is_refused_by_laplace(move, precision):
    with pytest.raises(ValueError, match="without jumps"):
        smc.log_likelihood(model_with(move), Y, method=LAPLACE)


@pytest.mark.slow
def test_laplace_serves_pieces_that_meet_and_doubts_them_unless_it_knows_them(precision):
    def pieces(x):
        return jnp.where(x > 0, 0.8 * x, 0.7 * x)

    with pytest.warns(UserWarning, match="may have some.*jnp.maximum"):
        found = float(smc.log_likelihood(model_with(pieces), Y, method=LAPLACE))
    assert found == pytest.approx(by_quadrature(pieces), abs=0.1)
    for known in (
        lambda x: jnp.maximum(0.8 * x, 0.7 * x),
        lambda x: 0.8 * nn.leaky_relu(x, 7 / 8),
        lambda x: jnp.interp(x, np.array([-10.0, 0, 10]), np.array([-7.0, 0, 8])),
    ):
        assert smc.log_likelihood(model_with(known), Y, method=LAPLACE) == pytest.approx(
            found, 1e-3
        )


@pytest.mark.slow
def test_particles_agree_with_a_grid_on_a_step():
    model = model_with(lambda x: jnp.digitize(x, EDGES) - 1.5)
    found = smc.log_likelihood(model, Y, method=smc.Particles(20_000), key=jax.random.key(0))
    assert found == pytest.approx(by_quadrature(lambda x: np.digitize(x, EDGES) - 1.5), abs=0.15)


def by_quadrature(move=lambda x: 0.8 * x, see=lambda x: x):
    def normal(x, scale):
        return np.exp(-((x / scale) ** 2) / 2) / scale / np.sqrt(2 * np.pi)

    x = np.arange(-6, 6, 0.02) + 0.01
    mass, moves = 0.02 * normal(x, 1), 0.02 * normal(x[:, None] - move(x), 0.5)
    for y in Y:
        mass = moves @ (mass * normal(y - see(x), 0.5))
    return np.log(mass.sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    "see",
    [
        lambda x: x + 0.3 * jnp.logaddexp(x, 0.0),
        lambda x: x + 0.3 * nn.logsumexp(jnp.stack([x, 0 * x]), axis=0),
        lambda x: x + nn.softmax(jnp.stack([x, 0 * x]), axis=0)[0],
    ],
    ids=["logaddexp", "logsumexp", "softmax"],
)
def test_laplace_serves_a_smooth_mean(see):
    found = smc.log_likelihood(model_with(see=see), Y, method=LAPLACE)
    assert found == pytest.approx(by_quadrature(see=see), abs=0.05)


@pytest.mark.slow
def test_laplace_fits_a_smooth_mean():
    model = model_with(see=lambda x: jnp.logaddexp(x, -2.0))
    assert smc.fit(model, Y, method=LAPLACE).converged


@pytest.mark.slow
def test_laplace_serves_a_transition_that_is_clipped_far_away():
    found = smc.log_likelihood(model_with(lambda x: 0.8 * jnp.clip(x, -50, 50)), Y, method=LAPLACE)
    assert found == pytest.approx(by_quadrature())


@pytest.mark.parametrize("name", WITHOUT_DERIVATIVE)
@pytest.mark.parametrize("method", [LAPLACE, smc.ExtendedKalman()])
def test_a_method_that_needs_a_missing_derivative_says_so(name, method):
    with pytest.raises(ValueError, match="needs forward derivatives"):
        smc.log_likelihood(model_with(WITHOUT_DERIVATIVE[name]), Y, method=method)


@pytest.mark.slow
@pytest.mark.parametrize("name", WITHOUT_DERIVATIVE)
def test_the_remedies_for_a_missing_derivative_work(name):
    model, right = model_with(WITHOUT_DERIVATIVE[name]), by_quadrature()
    assert smc.log_likelihood(model, Y, method=smc.UnscentedKalman()) == pytest.approx(right)
    found = smc.log_likelihood(model, Y, method=smc.Particles(5000), key=jax.random.key(0))
    assert found == pytest.approx(right, abs=0.3)
