import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from smcjax import datasets
from tests import reference

LENGTHS = {"earthquakes": 107, "nile": 100, "oil": 1043, "polio": 168, "santafe_laser": 10_093}
LENGTHS["school_flu"] = 14


def test_each_series_has_its_published_length():
    assert {name: len(datasets.load(name).y) for name in datasets.NAMES} == LENGTHS


@pytest.mark.parametrize("name", datasets.NAMES)
def test_each_column_equals_the_reference_copy(name):
    original = reference.series(name)
    for title, column in datasets.load(name).columns.items():
        if column.dtype.kind == "f":
            assert_array_equal(column, original[title])


def test_oil_returns_span_the_market_holidays():
    oil = datasets.load("oil")
    price = next(column for title, column in oil.columns.items() if "price" in title)
    traded = ~np.isnan(price)
    assert np.isnan(oil.y[~traded]).all() and np.all(np.diff(oil.columns["date"]).astype(int) > 0)
    assert_allclose(oil.y[traded][1:], 100 * np.diff(np.log(price[traded])), atol=1e-5)


def test_only_polio_has_regressors():
    shapes = {name: np.shape(datasets.load(name).inputs) for name in datasets.NAMES}
    assert shapes == dict.fromkeys(datasets.NAMES, ()) | {"polio": (168, 5)}


def test_a_misspelt_name_is_corrected():
    with pytest.raises(ValueError, match="Did you mean 'nile'"):
        datasets.load("nil")
