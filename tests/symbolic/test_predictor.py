import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smcjax.symbolic import Automaton, Elman, FractalMachine, Markov, VariableMarkov

KEY = jax.random.key(0)
SYMBOLS = np.random.default_rng(0).integers(3, size=40)
CHAIN = np.array([[0.7, 0.2, 0.1], [0.05, 0.15, 0.8], [0.4, 0.6, 0.0]])


@pytest.fixture(scope="module")
def markov():
    return Markov(num_symbols=3, order=2).fit(SYMBOLS)


@pytest.fixture(scope="module")
def network():
    return Elman.random(num_symbols=3, num_units=4, key=KEY, scale=2.0)


@pytest.mark.parametrize("name", ["markov", "network"])
def test_the_score_is_the_mean_surprise_at_the_predictions_to_the_base_of_the_alphabet(
    name, request
):
    model = request.getfixturevalue(name)
    probs = np.asarray(model.predict(SYMBOLS))
    np.testing.assert_allclose(probs.sum(axis=1), 1)
    wanted = -np.mean(np.log(probs[np.arange(9, 39), SYMBOLS[10:]])) / np.log(3)
    assert model.score(SYMBOLS[10:], past=SYMBOLS[:10]) == pytest.approx(wanted)


def test_the_past_continues_the_state(network):
    for method in network.states, network.predict:
        whole = np.asarray(method(SYMBOLS))
        np.testing.assert_allclose(method(SYMBOLS[10:], past=SYMBOLS[:10]), whole[10:])


def test_samples_follow_the_predictions():
    model = Automaton(transitions=3 * [[0, 1, 2]], counts=1000 * CHAIN, pseudo_count=1e-9)
    drawn = np.asarray(model.sample(30_000, key=KEY))
    pairs = np.histogram2d(drawn[:-1], drawn[1:], bins=3)[0]
    visits = pairs.sum(axis=1, keepdims=True)
    assert np.all(np.abs(pairs / visits - CHAIN) <= 4 * np.sqrt(CHAIN * (1 - CHAIN) / visits))


def test_a_sample_continues_the_past():
    model = Markov(num_symbols=3, order=1, pseudo_count=1e-9).fit(10 * [0, 1, 2])
    assert model.sample(4, key=KEY, past=[1]).tolist() == [2, 0, 1, 2]


def test_models_are_pytrees_and_a_traced_unknown_symbol_gives_nan(markov):
    batch = np.tile(SYMBOLS.astype(float), (5, 1))
    batch[1:, 7] = 3, -1, 0.5, np.nan
    run = jax.vmap(lambda m, s: (m.score(s), m.predict(s), m.states(s)), (None, 0))
    scores, probs, states = map(np.asarray, jax.jit(run)(markov, batch))
    assert np.isfinite(scores).tolist() == [True, False, False, False, False]
    np.testing.assert_allclose(probs[0], markov.predict(SYMBOLS))
    assert np.isfinite(probs[:, :7]).all()
    assert np.isnan(probs[1:, 7:]).all()
    assert (states[1:, 7:] == -1).all()


def test_changing_a_setting_discards_the_fit_but_the_pseudo_count_does_not(markov):
    assert markov.replace(pseudo_count=2.0).num_contexts == markov.num_contexts
    with pytest.raises(ValueError, match="not fitted"):
        markov.replace(order=3).score(SYMBOLS)


@pytest.mark.parametrize(
    "model",
    [
        Markov(num_symbols=3, order=1),
        VariableMarkov(num_symbols=3, max_contexts=4),
        FractalMachine(num_symbols=3, num_clusters=2),
        Automaton(transitions=[[0, 0, 0]]),
    ],
)
def test_an_unfitted_model_refuses_to_predict(model):
    with pytest.raises(ValueError, match="not fitted"):
        model.predict([0])


@pytest.mark.parametrize("verb", ["fit", "states", "predict", "score"])
@pytest.mark.parametrize(
    ("symbols", "message"),
    [
        ([], "symbols is empty"),
        ([0, 3], r"symbols\[1\] is 3, an unknown symbol"),
        ([-1], "unknown symbol"),
        ([0.5], "unknown symbol"),
        ([np.nan], "unknown symbol"),
        (np.array([2**32]), "unknown symbol"),
        (np.ma.array([0, 1], mask=[0, 1]), "masked"),
        ([[0, 1]], r"shape \(1, 2\)"),
        ([[0, 1], [0]], "ragged"),
        ("012", "Alphabet"),
    ],
)
def test_bad_symbols_are_named(markov, network, verb, symbols, message):
    for model in markov, network:
        with pytest.raises((ValueError, TypeError), match=message):
            getattr(model, verb)(symbols)


def test_misuse_is_named(markov):
    with pytest.raises(ValueError, match=r"past\[0\] is 5"):
        markov.score([0], past=[5])
    with pytest.raises(TypeError, match="needs a key"):
        markov.sample(3)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(markov.fit)(jnp.asarray(SYMBOLS))
