import threading

import jax
import numpy as np
import pytest

from smcjax.core import batched, chunks
from smcjax.core.batched import Batched, DisagreementError
from smcjax.core.control import cond, namespace, where, while_loop
from smcjax.core.program import program

RANDOM = np.random.default_rng(0)
MATRICES, VECTORS = RANDOM.normal(size=(6, 6, 6)), RANDOM.normal(size=(6, 6))
COMMON = RANDOM.normal(size=(6, 6))  # every axis has one size, so that a mix-up changes no shape


def assigned(m, v):
    m = m.copy()
    m[1:, 2] += v[1:]
    m[..., 0] = 3.0
    return m


FUNCTIONS = [
    lambda m, v: (m * v, v[:, None] - COMMON, COMMON[0] / v[0], divmod(v, 0.3), -(abs(m) ** 0.5)),
    lambda m, v: (m @ v, v @ m, v @ v, COMMON @ v, v @ COMMON, m[None] @ COMMON, v @ m[None]),
    lambda m, v: (m.sum(), m.max(axis=0), m.min(-1, keepdims=True), (m > 2).any(), (v > -1).all()),
    lambda m, v: (m.argmax(), m.argmin(axis=1), np.cumsum(m), np.argsort(m), np.sort(m, axis=0)),
    lambda m, v: (np.fmax.reduce(m), np.nanstd(m, axis=1), np.median(m), np.linalg.norm(m, axis=0)),
    lambda m, v: (m[1], m[..., ::-1], m[None, :, 2], m[[0, 2], None, [1, 3]], m[COMMON > 0]),
    lambda m, v: (m[v.argmax()], m[np.argsort(v)], m.T, m[None].mT, m[None].transpose(2, 0, 1)),
    lambda m, v: (m.reshape(-1, 4), m.ravel(), list(m), np.swapaxes(m, 0, -1), np.diff(m)),
    lambda m, v: (np.diag(m), np.diag(v), m.diagonal(1), np.where(m > 0, v, COMMON[0, 0])),
    lambda m, v: (np.concatenate([m, COMMON], axis=-1), np.stack([v, COMMON[0]], 1)),
    lambda m, v: (np.vstack([v, COMMON]), np.dstack([m, m.T]), np.split(m, 2), np.roll(m, 1, 0)),
    lambda m, v: (np.linalg.eigvalsh(m + m.T), np.linalg.solve(m, v), np.linalg.solve(COMMON, m)),
    lambda m, v: (np.linalg.lstsq(m[:, :2], v)[0], np.linalg.inv(m), tuple(np.linalg.slogdet(m))),
    lambda m, v: (np.tensordot(m, COMMON, (0, 1)), np.tensordot(m[None], m, ((1, 2), (1, 0)))),
    lambda m, v: np.lib.stride_tricks.sliding_window_view(m, 2, axis=0),
    lambda m, v: namespace(v).array([v[0], 1.0, m.sum()]),
    lambda m, v: (v[0] - [1, 2, 3, 4, 5, 6], np.where(v > 0, 6 * [6 * [0.5]], v)),
    assigned,
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_each_series_gets_what_numpy_gives_it_alone(function):
    with batched.batch(6):
        found = function(Batched(MATRICES), Batched(VECTORS))
        for i in range(6):
            leaves = map(
                jax.tree.leaves, (batched.row(found, i), function(MATRICES[i], VECTORS[i]))
            )
            for ours, wanted in zip(*leaves, strict=True):
                np.testing.assert_allclose(ours, wanted, 1e-9, strict=True)


def test_a_singular_matrix_spoils_only_its_own_series():
    matrices = MATRICES * (np.arange(6) != 4)[:, None, None]
    with batched.batch(6):
        found = np.linalg.solve(Batched(matrices), Batched(VECTORS)).rows
    assert np.isnan(found).any(axis=1).tolist() == [False] * 4 + [True, False]
    np.testing.assert_allclose(matrices[5] @ found[5], VECTORS[5])


def test_a_plain_value_is_given_only_if_all_agree():
    with batched.batch(3):
        values = Batched(np.array([2.2, 2.5, 2.9]))
        assert values > 2 and int(values) == 2
        for demand in float, np.asarray, lambda a: bool(a > 2.4), np.unique:
            with pytest.raises(DisagreementError):
                demand(values)


def test_series_are_divided_where_they_take_different_branches():
    def label(x):
        if x == 7:
            raise ValueError
        return "odd" if x % 2 else x // 2

    with batched.batch(12):
        parts = batched.by_agreement(label, Batched(np.arange(12)), otherwise=ValueError)
        found = {}
        for places, result in parts:
            with batched.only(places):
                found |= dict(zip(places, batched.rows_of(result), strict=True))
    assert len(parts) == 3
    assert found == {i: "odd" if i % 2 else i // 2 for i in range(12)} | {7: None}


def test_a_loop_pays_only_for_the_series_that_are_still_in_it():
    work = []

    def collatz(start):
        def advance(carry):
            work.append(batched.size() or 1)
            x, count, highest = carry
            x = cond(x % 2 == 1, lambda: 3 * x + 1, lambda: x // 2)
            return x, count + 1, where(x - start > highest, x - start, highest)

        return while_loop(lambda carry: carry[0] != 1, advance, (start, 0, 0))

    starts = np.array([6, 1, 27, 7, 16])
    with batched.batch(5):
        found = np.transpose([batched.rows_of(a) for a in collatz(Batched(starts))])
    assert found[:, 1].tolist() == [8, 0, 111, 16, 4] and sum(work) == found[:, 1].sum()
    assert found.tolist() == [list(collatz(start)) for start in starts]


def test_a_chunk_shrinks_to_fit_in_memory(monkeypatch):
    monkeypatch.setattr(chunks, "memory_size", lambda: 50e6)
    where, shape = chunks.Placement(jax.devices()[0], 4096), jax.ShapeDtypeStruct((100,), float)
    product, values = jax.jit(lambda a: a[:, None] * a), np.arange(300.0)[:, None] + np.zeros(100)
    chunked = chunks.Chunked(product, [shape], where, chunks._helpers)
    with batched.batch(300):
        found = chunked([Batched(values)], where).rows
    assert 60 < chunked._width <= 10e6 / (8 * 100 * 100)
    np.testing.assert_array_equal(found[:, 3, 5], np.arange(300) ** 2)


def test_a_slow_program_is_shared_among_the_spare_cores():
    threads, meeting = set(), threading.Barrier(3, timeout=60)

    class Stop(threading.Event):
        def is_set(self):
            threads.add(threading.get_ident())
            meeting.wait()

    where = chunks.Placement(jax.devices()[0], num_cores=lambda: 3, stop=Stop())
    with chunks.placed(where), batched.batch(5):
        assert program(lambda a: a + 1)(Batched(np.arange(5))).rows.tolist() == [1, 2, 3, 4, 5]
    assert len(threads) == 3


def into(v):
    total = np.zeros(6)
    np.add(v, 1, out=total)
    return total


def sorted_in_place(v):
    v = v.copy()
    v.sort()
    return v


def filled(v):
    square = np.zeros_like(v * COMMON)
    np.fill_diagonal(square, 2)
    return square


@pytest.mark.parametrize(
    "function",
    [
        into,
        sorted_in_place,
        filled,
        lambda v: np.divide(1, v, out=np.zeros(6), where=np.arange(6) > 2),
        lambda v: np.linalg.norm(v * COMMON, 1),
    ],
)
def test_what_has_no_batched_form_is_done_for_each_series(function):
    with batched.batch(6):
        for places, found in batched.by_agreement(function, Batched(VECTORS)):
            with batched.only(places):
                wanted = [function(v) for v in VECTORS[places]]
                np.testing.assert_array_equal(batched.rows_of(found), wanted)


def test_values_that_cannot_be_told_apart_do_not_divide_forever():
    with batched.batch(4):
        assert len(batched.by_agreement(np.asarray, Batched(np.full(4, np.nan * 1j)))) == 4


def test_a_value_of_some_series_cannot_pass_for_that_of_others():
    with batched.batch(3):
        with batched.only(np.array([0, 2])):
            some = Batched(np.array([10, 12]))
        with pytest.raises(RuntimeError, match="series that it lacks"):
            some + 1
