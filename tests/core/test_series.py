import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smcjax as smc
from smcjax import dist
from smcjax.core.series import as_series

GAPPED = [1, np.nan, 3]


def seen_through(emissions):
    return smc.HMM(initial_probs=[1], transition_probs=[[1]], emissions=emissions)


ONE, TWO = seen_through(dist.Normal()), seen_through(dist.Normal([[0, 0]]))
LINKED = seen_through(dist.Joint(n=dist.Poisson(1), c=lambda n: dist.Normal(n)))


@pytest.mark.parametrize(
    "y",
    [
        GAPPED,
        tuple(GAPPED),
        [1, None, 3],
        np.ma.masked_equal([1, -99, 3], -99),
        np.ma.masked_invalid([1, np.inf, 3]),
        pd.Series(GAPPED, index=[7, 8, 9]),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.Series([1, pd.NA, 3], dtype=object),
        pd.DataFrame({"a": pd.array([1, None, 3], "Float64")}),
    ],
)
def test_every_kind_of_gap_becomes_nan(y):
    assert_array_equal(np.ravel(as_series(y, None).y), GAPPED)


def test_a_list_of_masked_rows_keeps_its_gaps():
    rows = list(np.ma.masked_equal([[1, -99], [2, 3]], -99))
    assert_array_equal(as_series(rows, None).y, [[1, np.nan], [2, 3]])


def test_integer_inputs_stay_integers():
    inputs = as_series(GAPPED, {"day": pd.Series([0, 1, 2]), "dose": [0.5, 1, 2]}).inputs
    assert (inputs["day"].dtype.kind, inputs["dose"].dtype.kind) == ("i", "f")


@pytest.mark.parametrize(
    ("model", "y", "inputs", "message"),
    [
        (TWO, np.ones((4, 1)), None, r"\(4, 1\), but one observation .* \(2,\)"),
        (TWO, np.ones((2, 4)), None, "time on the first axis"),
        (ONE, np.ones(4), np.ones(2), "inputs has 2 rows but y has 4"),
        (ONE, [], None, r"empty .* \(0,\)"),
        (ONE, 1.0, None, "no time axis"),
        (ONE, [[1, 2], [3]], None, r"smc\.Panel"),
        (ONE, ["1", "2"], None, "real numbers"),
        (ONE, [1j, 2], None, "real numbers"),
        (ONE, [1, np.inf], None, "infinite at index 1"),
        (ONE, [1, 2], [0, np.nan], "inputs is not finite at index 1"),
        (ONE, [1, 2], np.ma.masked_equal([0, 1], 1), "inputs is not finite at index 1"),
        (ONE, {"a": [1, 2]}, None, "one observation of the model"),
        (ONE, smc.Panel([[1, 2]]), [1, 2], "carries its own inputs"),
        (seen_through(dist.Poisson(1)), [1, 1.5], None, r"y\[1\] is 1.5, but .* counts"),
        (seen_through(dist.Gamma(1)), smc.Panel([[1], [1, -2]]), None, r"y\[1, 1\] is -2"),
        (LINKED, {"n": [1, 2], "c": [1]}, None, "same first axis"),
        (LINKED, {"n": [1, np.nan], "c": [1, 2]}, None, "c depends on the missing n"),
    ],
)
def test_bad_data_are_refused_by_name(model, y, inputs, message):
    with pytest.raises((TypeError, ValueError), match=message):
        smc.log_likelihood(model, y, inputs=inputs)


def test_shapes_are_checked_under_jit():
    with pytest.raises(ValueError, match=r"\(4, 1\)"):
        jax.jit(smc.log_likelihood)(TWO, np.ones((4, 1)))


def test_one_observation_of_two_channels_is_not_two_of_one():
    model = smc.LinearGaussian(
        initial_mean=[0],
        initial_cov=[[2]],
        transition_matrix=[[1]],
        transition_cov=[[1]],
        observation_matrix=[[1], [2]],
        observation_cov=np.eye(2),
    )
    posterior = smc.filter(model, [[1, 2]])
    assert_allclose(posterior.log_likelihood, -3.2640974)
    assert_allclose(posterior.mean, [[0.9090909]])


def test_float32_warns_only_if_it_loses_the_signal(float32):
    y = np.array([1.0, 2, 0, 3])
    as_series(1e8 * y, None)
    for convert in (lambda a: as_series(a, None), lambda a: smc.Panel(a[None])):
        with pytest.warns(UserWarning, match="jax_enable_x64"):
            convert(1e8 + y)


def test_a_panel_pads_its_series_and_gives_them_back_at_their_own_lengths():
    panel = smc.Panel({"b": GAPPED, "a": pd.Series([4])}, {"a": [7], "b": [1, 2, 3]})
    assert_array_equal(panel.y, [GAPPED, [4, np.nan, np.nan]])
    assert_array_equal(panel.inputs, [[1, 2, 3], [7, 7, 7]])
    panel = jax.jit(lambda p: p)(panel)
    assert panel["a"].tolist() == panel[1].tolist() == panel[-1].tolist() == [4]
    assert [len(one) for one in panel] == [3, 1]
    with pytest.raises(KeyError, match="The names are: b, a"):
        panel["c"]


def test_an_array_is_a_panel_of_its_rows():
    panel = smc.Panel(np.ma.masked_equal([[1, 0, 3], [4, 5, 6]], 0))
    assert panel.lengths.tolist() == [3, 3]
    assert_array_equal(panel[0], GAPPED)


@pytest.mark.parametrize(
    ("series", "inputs", "message"),
    [
        ([], None, "at least one series"),
        (np.ones(3), None, "axis of series"),
        (pd.DataFrame({"a": [1, 2]}), None, r"dict\(frame\)"),
        ([[1, 2], np.ones((2, 2))], None, "same channels"),
        ([[1, 2], [3]], [[1, 2]], "one entry for each series"),
        ([[1, 2], [3]], [[1, 2], [3, 4]], r"inputs\[1\] has 2 rows but series\[1\] has 1"),
        (np.ones((2, 3)), np.ones((2, 4)), r"shape \(2, 4\)"),
    ],
)
def test_a_malformed_panel_is_refused(series, inputs, message):
    with pytest.raises((TypeError, ValueError), match=message):
        smc.Panel(series, inputs)


@pytest.mark.parametrize("y", [[np.nan] * 3, [1, np.nan, 2], [[np.nan, 1], [np.nan, 2]]])
def test_a_series_without_two_values_in_a_row_is_read_in_single_precision(y, float32):
    assert_array_equal(as_series(y, None).y, y)


def test_values_that_are_conditioned_on_are_left_out_of_each_series():
    panel = as_series(smc.Panel([np.array([1.0, np.nan, 2, 3, 4]), np.ones(1)]), None)
    assert (panel.num_observations, panel.num_beyond(2), panel.one().num_beyond(3)) == (5, 2, 1)
