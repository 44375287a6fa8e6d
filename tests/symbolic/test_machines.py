import jax
import numpy as np
import pytest

from smcjax.symbolic import Elman, FractalMachine, Markov, NeuralMachine, box_dimension
from smcjax.symbolic.clustering import k_means

KEY = jax.random.key(0)


def test_the_fractal_state_moves_towards_each_symbols_corner():
    states = FractalMachine(num_symbols=5, num_clusters=1, contraction=0.25).states([1, 4])
    np.testing.assert_allclose(states, [[0.875, 0.125, 0.125], [0.21875, 0.03125, 0.78125]])


def test_a_fractal_machine_of_150_clusters_averages_at_most_0_19_on_the_laser(laser):
    train, test = laser
    machine = FractalMachine(num_symbols=4, num_clusters=150, contraction=0.5)
    scores = [machine.fit(train, key=k).score(test, past=train) for k in jax.random.split(KEY, 10)]
    assert np.mean(scores) <= 0.19


def test_k_means_ends_with_each_centre_at_the_mean_of_its_points_in_any_units():
    points = np.random.default_rng(0).normal(size=(700, 2))
    centers = k_means(points, 6, KEY)
    labels = np.argmin(np.sum((points[:, None] - centers) ** 2, axis=2), axis=1)
    np.testing.assert_allclose(centers, [points[labels == k].mean(axis=0) for k in range(6)])
    np.testing.assert_allclose((k_means(1 + 1e-9 * points, 6, KEY) - 1) * 1e9, centers, atol=1e-5)


def test_few_distinct_states_give_few_clusters():
    machine = FractalMachine(num_symbols=2, num_clusters=50).fit([0, 1, 1], key=KEY)
    assert sorted(np.asarray(machine.centers)[:, 0]) == [0.25, 0.5, 0.625]


def test_an_untrained_network_with_small_weights_is_a_markov_model(precision):
    """Its states cluster by the last symbol, and within that by the one before."""
    symbols = np.random.default_rng(0).choice(2, 3000, p=[0.3, 0.7])
    network = Elman.random(num_symbols=2, num_units=8, key=KEY, scale=0.002)
    machine = NeuralMachine(network=network, num_clusters=6).fit(symbols, key=KEY)
    found = np.asarray(machine.predict(symbols))
    assert found.dtype == precision
    wanted = np.asarray(Markov(num_symbols=2, order=2).fit(symbols).predict(symbols))
    # Two clusters go to the initial state and to the state after one symbol.
    np.testing.assert_allclose(found[1:], wanted[1:], rtol=1e-5)


def test_the_automaton_of_a_machine_with_a_cluster_for_each_symbol_is_a_markov_chain():
    symbols = np.random.default_rng(0).integers(4, size=400)
    machine = FractalMachine(num_symbols=4, num_clusters=5, contraction=0.01, pseudo_count=2.0)
    automaton = machine.fit(symbols, key=KEY).extract_automaton(symbols)
    wanted = Markov(num_symbols=4, order=1, pseudo_count=2.0).fit(symbols)
    np.testing.assert_allclose(automaton.predict(symbols), wanted.predict(symbols))
    assert len(np.unique(np.asarray(automaton.transitions), axis=0)) == 1


def test_an_extracted_transition_is_the_commonest_one():
    """The clusters split at 0.3. From the upper centre 0 leads down, but from 7/8 it does not."""
    machine = FractalMachine(
        num_symbols=2, num_clusters=2, centers=np.array([[0.1], [0.5]]), counts=np.ones((2, 2))
    )
    automaton = machine.extract_automaton(5 * [1, 1, 1, 0] + [0])
    assert automaton.transitions.tolist() == [[0, 1], [1, 1]]


@pytest.mark.parametrize(
    ("num_symbols", "contraction", "dimension", "tolerance"),
    # With gaps between the pieces, the counts rise in steps and the slope is rougher.
    [(3, 1 / 2, np.log(3) / np.log(2), 0.02), (4, 1 / 2, 2, 0.02), (4, 1 / 4, 1, 0.1)],
)
def test_the_box_dimension_of_random_symbols_is_that_of_the_attractor(
    num_symbols, contraction, dimension, tolerance
):
    symbols = np.random.default_rng(0).integers(num_symbols, size=30_000)
    machine = FractalMachine(num_symbols=num_symbols, num_clusters=1, contraction=contraction)
    assert box_dimension(machine.states(symbols)) == pytest.approx(dimension, abs=tolerance)


def test_the_box_dimension_of_a_line_is_one_and_of_a_finite_set_zero():
    line = 5 + 1e-6 * np.linspace(0, 1, 2000)[:, None] * [1, 2, -2]
    assert box_dimension(line) == pytest.approx(1, abs=0.05)
    assert box_dimension(np.tile(np.eye(3), (20, 1))) == pytest.approx(0)
    assert box_dimension(np.ones((3, 2))) == 0
    assert box_dimension([[0], [0.4], [0.6], [1]], sizes=[0.5, 0.25]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FractalMachine(num_symbols=2, num_clusters=2, contraction=1), "between 0 and 1"),
        (lambda: FractalMachine(num_symbols=2, num_clusters=0), "num_clusters is 0"),
        (lambda: FractalMachine(num_symbols=2, num_clusters=2).fit([0, 1]), "needs a key"),
        (lambda: NeuralMachine(network=Elman, num_clusters=2), "Pass an Elman network"),
        (lambda: box_dimension(np.eye(20)), "Give more points"),
        (lambda: box_dimension([0.0, 1.0]), "a row for each point"),
        (lambda: box_dimension(np.eye(2), sizes=[1]), "two or more"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
