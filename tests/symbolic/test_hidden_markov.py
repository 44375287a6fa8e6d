import itertools

import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
from smcjax.symbolic import HiddenMarkov

START = np.array([0.2, 0.8])
MOVES = np.array([[1.0, 0.0], [0.3, 0.7]])
EMISSIONS = np.array([[0.6, 0.4, 0.0], [0.1, 0.9, 0.0]])
SYMBOLS = np.array([1, 1, 0, 1, 0, 0])
CHAIN = {"initial_probs": START, "transition_probs": MOVES}


def predictor(pseudo_count=None, **changes):
    fields = CHAIN | {"emissions": dist.Categorical(probs=EMISSIONS)} | changes
    return HiddenMarkov(hmm=smc.HMM(**fields), pseudo_count=pseudo_count)


def joint_probs(symbols):
    """Every path, and its probability together with the symbols."""
    paths = np.array(list(itertools.product((0, 1), repeat=len(symbols))))
    moves = MOVES[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    return paths, START[paths[:, 0]] * moves * EMISSIONS[paths, symbols].prod(axis=1)


def test_the_score_is_that_of_path_enumeration(precision):
    conditional = joint_probs(SYMBOLS)[1].sum() / joint_probs(SYMBOLS[:2])[1].sum()
    found = predictor().score(SYMBOLS[2:], past=SYMBOLS[:2])
    assert found.dtype == precision
    assert found == pytest.approx(-np.log(conditional) / 4 / np.log(3), rel=1e-5)


def test_a_stationary_start_and_logits_are_understood():
    model = predictor(
        initial_probs=None,
        transition_probs=[[0.9, 0.1], [0.3, 0.7]],
        emissions=dist.Categorical(logits=1 + np.log([[0.6, 0.4], [0.2, 0.8]])),
    )
    assert model.score([0]) == pytest.approx(-np.log2(0.75 * 0.6 + 0.25 * 0.2))


def test_an_impossible_symbol_scores_infinity_and_cannot_be_fitted():
    assert predictor().score([0, 2, 1, 1], past=[0, 1]) == np.inf
    assert predictor().score([0, 0, 1, 1], past=[2, 1]) == np.inf
    with pytest.raises(ValueError, match="probability zero"):
        predictor().fit([0, 2, 1, 1, 0, 0])


def test_a_step_adds_pseudo_counts_to_the_expected_counts_but_opens_no_move():
    paths, weights = joint_probs(SYMBOLS)
    states = np.eye(2)[paths]
    start = np.einsum("p,pi->i", weights / weights.sum(), states[:, 0]) + 1 / 2
    moves = np.einsum("p,pti,ptj->ij", weights / weights.sum(), states[:, :-1], states[:, 1:])
    seen = np.einsum("p,pti,ts->is", weights / weights.sum(), states, np.eye(3)[SYMBOLS]) + 1 / 3
    moves += (MOVES > 0) / 2
    found = predictor().fit(SYMBOLS, num_iterations=1).hmm
    np.testing.assert_allclose(found.initial_probs, start / start.sum())
    np.testing.assert_allclose(found.transition_probs, moves / moves.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(found.emissions.probs, seen / seen.sum(axis=1, keepdims=True))


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="with Categorical emissions"):
        predictor(emissions=dist.Poisson([1.0, 2.0]))
    with pytest.raises(ValueError, match="a column for each symbol"):
        predictor(emissions=dist.Categorical(probs=np.full((2, 3, 2), 0.5)))
    with pytest.raises(ValueError, match="above zero"):
        predictor(pseudo_count=0)
