import jax
import numpy as np
import optax
import pytest

from smcjax.symbolic import BPTT, EKF, RTRL, Elman

KEY = jax.random.key(0)
SYMBOLS = np.random.default_rng(0).integers(3, size=30)


@pytest.fixture(scope="module")
def network():
    return Elman.random(num_symbols=3, num_units=4, key=KEY, scale=2.0)


def flat(network):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(network)])


def unpack(weights):
    """W, U, b, V and c of the small network."""
    w, u, b, v, c = np.split(weights, [16, 28, 32, 44])
    return w.reshape(4, 4), u.reshape(4, 3), b, v.reshape(3, 4), c


def logits(history, symbols):
    """After these symbols, where step t uses the weights `history[t]` and the readout the last."""
    state = np.zeros(4)
    for weights, symbol in zip(history, symbols, strict=False):
        w, u, b, _, _ = unpack(weights)
        state = np.tanh(w @ state + u[:, symbol] + b)
    *_, v, c = unpack(history[-1])
    return v @ state + c


def probs(history, symbols):
    odds = np.exp(logits(history, symbols))
    return odds / odds.sum()


def loss(weights, symbols):
    return -sum(np.log(probs((t + 1) * [weights], symbols[:t])[s]) for t, s in enumerate(symbols))


def derivative(function, size=47):
    """At zero, by complex steps, which are exact to rounding."""
    return np.array([function(1e-30j * step).imag / 1e-30 for step in np.eye(size)]).T


def summing_optimizer():
    """Holds the weights until the third update, which subtracts the sum of the gradients."""

    def update(gradient, state, params):
        count, total = state[0] + 1, jax.tree.map(lambda a, b: a + b, state[1], gradient)
        return jax.tree.map(lambda a: -a * (count == 3), total), (count, total)

    return optax.GradientTransformation(lambda p: (0, optax.tree.zeros_like(p)), update)


def test_the_score_is_that_of_the_equations(network):
    assert network.score(SYMBOLS) == pytest.approx(loss(flat(network), SYMBOLS) / 30 / np.log(3))


def test_the_rtrl_gradient_equals_the_bptt_gradient_at_fixed_weights(network):
    """RTRL's sensitivities cross three windows, the last of them padded."""
    backward = network.fit(SYMBOLS, trainer=BPTT(optimizer=optax.sgd(30), window=30, num_epochs=1))
    forward = network.fit(
        SYMBOLS, trainer=RTRL(optimizer=summing_optimizer(), window=12, num_epochs=1)
    )
    gradient = flat(network) - flat(backward)
    np.testing.assert_allclose(12 * (flat(network) - flat(forward)), gradient, atol=1e-12)
    np.testing.assert_allclose(gradient, derivative(lambda d: loss(flat(network) + d, SYMBOLS)))


def test_the_ekf_equals_an_information_filter_with_the_fisher_information(network):
    history, cov = [flat(network)], 0.5 * np.eye(47)
    for t, symbol in enumerate(SYMBOLS[:12]):
        # The state after step i was computed with the weights that had seen symbol i.
        used, seen = np.array([*history[1:], history[-1]]), SYMBOLS[:t]
        p, slope = probs(used, seen), derivative(lambda d: logits(used + d, seen))  # noqa: B023
        fisher = slope.T @ (np.diag(p) - np.outer(p, p)) @ slope
        cov = np.linalg.inv(np.linalg.inv(cov) + fisher)
        history.append(history[-1] + cov @ slope.T @ (np.eye(3)[symbol] - p))
        cov += 0.01 * np.eye(47)
    trainer = EKF(initial_variance=0.5, drift_variance=0.01, num_epochs=1)
    np.testing.assert_allclose(flat(network.fit(SYMBOLS[:12], trainer=trainer)), history[-1])


@pytest.mark.parametrize("trainer", [None, RTRL(), EKF()], ids=["BPTT", "RTRL", "EKF"])
def test_each_trainer_learns_a_rule_that_needs_memory(trainer, float32):
    """Each symbol repeats the second before it nine times in ten, so the NNL can reach 0.47."""
    flips = np.random.default_rng(0).random((2000, 2)) < 0.1
    train, test = np.split(np.cumsum(flips, axis=0).ravel() % 2, 2)
    trained = Elman.random(num_symbols=2, num_units=6, key=KEY).fit(train, trainer=trainer)
    assert trained.bias.dtype == np.float32
    ideal = -np.mean(np.log2(np.where(flips[1000:], 0.1, 0.9)))
    assert trained.score(test, past=train) == pytest.approx(ideal, abs=0.03)


def test_the_contraction_bound_holds_and_is_attained(network):
    bound = float(network.contraction_bound())
    stretch = jax.jit(jax.vmap(lambda x, y, s: network.update(x, s) - network.update(y, s)))
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 30, 4))
    w, u, b, _, _ = unpack(flat(network))
    x[0] = np.linalg.solve(w, -u[:, SYMBOLS[0]] - b)  # where tanh is steepest
    y[0] = x[0] + 1e-5 * np.linalg.eigh(w.T @ w)[1][:, -1]
    ratios = np.linalg.norm(stretch(x, y, SYMBOLS), axis=1) / np.linalg.norm(x - y, axis=1)
    assert ratios[0] == pytest.approx(bound)
    assert ratios.max() <= bound


def test_divergence_is_an_error(network):
    with pytest.raises(ValueError, match="diverged"):
        network.fit(SYMBOLS, trainer=BPTT(optimizer=optax.sgd(np.inf), num_epochs=1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: net.replace(bias=[0.0]), r"Give it shape \(4,\)"),
        (lambda net: net.replace(bias=4 * [np.nan]), "bias"),
        (lambda net: net.fit(SYMBOLS, trainer=optax.adam(0.1)), r"symbolic.BPTT\(\)"),
        (lambda net: Elman.random(num_symbols=2, num_units=2), "needs a key"),
        (lambda net: BPTT(optimizer=0.1), "from optax"),
        (lambda net: RTRL(window=0), "window is 0"),
        (lambda net: EKF(initial_variance=0), "above zero"),
    ],
)
def test_bad_input_is_named(network, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(network)
