import collections
import math

import numpy as np
import pytest

from smcjax.symbolic import Markov, VariableMarkov, suffix_tree


def count_contexts(symbols, num_symbols, depth):
    counts = collections.defaultdict(lambda: np.zeros(num_symbols))
    for t, symbol in enumerate(symbols):
        for length in range(min(t, depth) + 1):
            counts[tuple(symbols[t - length : t].tolist())][symbol] += 1
    return dict(counts)


def exhaustive_tree(symbols, num_symbols, depth, threshold, budget):
    """Rank every context that occurs, skipping no branch."""
    counts, gain = count_contexts(symbols, num_symbols, depth), {}
    for context in counts.keys() - {()}:
        own, parent = counts[context], counts[context[1:]]
        ratio = (own / own.sum())[own > 0] / (parent / parent.sum())[own > 0]
        gain[context] = own[own > 0] @ np.log(ratio) / len(symbols) / math.log(num_symbols)
    tree = {()}
    for context in sorted(gain, key=lambda w: (-gain[w], len(w), w[::-1]))[:budget]:
        larger = tree | {context[i:] for i in range(len(context))}
        if gain[context] > threshold and len(larger) <= (budget or math.inf):
            tree = larger
    return tree


@pytest.mark.parametrize(("order", "nnl"), [(2, 0.421), (6, 0.219), (8, 0.179)])
def test_markov_models_give_the_known_scores_on_the_laser(laser, order, nnl):
    train, test = laser
    model = Markov(num_symbols=4, order=order, pseudo_count=0.25).fit(train)
    assert model.score(test, past=train) == pytest.approx(nnl, abs=0.001)


def test_a_variable_length_model_of_150_contexts_reaches_0_185_on_the_laser(laser):
    train, test = laser
    model = VariableMarkov(num_symbols=4, max_contexts=150).fit(train)
    assert model.num_contexts <= 150
    assert model.score(test, past=train) <= 0.185


def test_only_contexts_that_occur_are_stored(laser):
    model = Markov(num_symbols=4, order=20).fit(laser[0][:300])
    stored = dict(zip(model.contexts, np.asarray(model.counts), strict=True))
    np.testing.assert_equal(stored, count_contexts(laser[0][:300], 4, 20))


def test_an_unseen_context_backs_off_to_its_longest_seen_suffix(precision):
    train, test = np.split(np.random.default_rng(0).choice(4, 120, p=[0.5, 0.3, 0.2, 0]), [60])
    test[30] = 3
    counts, wanted, lengths = count_contexts(train, 4, 4), [], set()
    for t in range(1, len(test) + 1):
        context = next(w for i in range(t + 1) if (w := tuple(test[i:t].tolist())) in counts)
        wanted.append((counts[context] + 0.1) / (counts[context].sum() + 0.4))
        lengths.add(len(context))
    assert lengths == {0, 1, 2, 3, 4}
    found = Markov(num_symbols=4, order=4, pseudo_count=0.1).fit(train).predict(test)
    assert found.dtype == precision
    np.testing.assert_allclose(found, wanted, rtol=1e-5)


def test_order_zero_predicts_the_smoothed_frequencies():
    model = Markov(num_symbols=2, order=0).fit([0, 0, 1])
    assert model.score([1]) == pytest.approx(-math.log2(1.5 / 4))


def test_an_order_beyond_the_sequence_is_harmless():
    assert Markov(num_symbols=2, order=10**9).fit([0, 1, 1]).contexts == [(), (0,), (1,), (0, 1)]


@pytest.mark.parametrize(
    ("threshold", "budget"), [(0.0008, None), (0.005, None), (None, 5), (None, 60), (0.005, 60)]
)
def test_skipping_branches_leaves_the_exhaustive_ranking_unchanged(laser, threshold, budget):
    train = laser[0][:2000]
    model = VariableMarkov(num_symbols=4, threshold=threshold, max_contexts=budget, max_depth=12)
    wanted = exhaustive_tree(train, 4, 12, threshold or 0, budget)
    assert set(model.fit(train).contexts) == wanted


def test_a_deep_context_is_found_below_useless_ones():
    """Each symbol repeats the fourth before it, mostly; the three in between say nothing."""
    flips = np.random.default_rng(0).random((5000, 4)) < 0.1
    symbols = np.cumsum(flips, axis=0).ravel() % 2
    model = VariableMarkov(num_symbols=2, threshold=0.005).fit(symbols)
    assert sorted(map(len, model.contexts)) == [n for n in range(5) for _ in range(2**n)]


def test_the_counting_work_grows_in_proportion_to_the_length(monkeypatch, laser):
    count_pairs, work = suffix_tree.count_pairs, []

    def counted(rows, columns, shape):
        work[-1] += len(rows) + math.prod(shape)
        return count_pairs(rows, columns, shape)

    monkeypatch.setattr(suffix_tree, "count_pairs", counted)
    for model in Markov(num_symbols=4, order=8), VariableMarkov(num_symbols=4, max_contexts=150):
        for repeats in 1, 10:
            work.append(0)
            model.fit(np.tile(laser[0], repeats))
        assert 0 < work[-1] <= 11 * work[-2]


def test_an_order_too_large_for_memory_fails_before_the_memory_is_used(monkeypatch):
    count_pairs, cells = suffix_tree.count_pairs, []
    monkeypatch.setattr(
        suffix_tree, "count_pairs", lambda *a: cells.append(math.prod(a[2])) or count_pairs(*a)
    )
    symbols = np.random.default_rng(0).integers(4, size=100_000)
    with pytest.raises(ValueError, match="order=5000 is too large for memory"):
        Markov(num_symbols=4, order=5000).fit(symbols)
    assert sum(cells) < 1e6


def test_max_bytes_is_the_size_of_the_tables(laser):
    model = Markov(num_symbols=4, order=12).fit(laser[0])
    size = model.counts.nbytes + model._children.nbytes
    assert model.replace(max_bytes=size).fit(laser[0]).num_contexts == model.num_contexts
    with pytest.raises(ValueError, match="too large for memory"):
        model.replace(max_bytes=size - 1).fit(laser[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Markov(num_symbols=2, order=-1), "order is -1"),
        (lambda: Markov(num_symbols=2, order=1, pseudo_count=0), "above zero"),
        (lambda: VariableMarkov(num_symbols=2), "needs a limit"),
        (lambda: VariableMarkov(num_symbols=2, threshold=-1), "threshold is -1"),
    ],
)
def test_bad_settings_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
