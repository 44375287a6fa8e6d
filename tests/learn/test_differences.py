"""The information from differences, on scores that are written out."""

import numpy as np
import pytest

from smcjax.learn.differences import information
from smcjax.learn.kernels import Measurement, Point, Run

SIZE = 6
ROOT = np.random.default_rng(0).normal(size=(SIZE, SIZE)) * np.logspace(-2, 2, SIZE)
TRUE = ROOT.T @ ROOT
ROUGH = np.diag(1 / TRUE.diagonal())
ALL = np.ones(SIZE, bool)


def differenced(score, covariance=ROUGH, active=ALL):
    point = Point(np.zeros(SIZE), active, ~ALL, *3 * [None])
    now = Measurement(point, Run(None, score(point.free), *4 * [None]), None, None)
    return information(now, lambda places: np.array([score(a) for a in places]), covariance)


def test_a_curved_score_gives_its_information_in_any_units():
    found = differenced(lambda free: (1 - np.exp(ROOT @ free)) @ ROOT)
    np.testing.assert_allclose(found, TRUE, rtol=1e-3)


def test_a_coordinate_without_effect_is_left_out():
    active = np.arange(SIZE) != 2
    true = TRUE * active * active[:, None]
    np.testing.assert_allclose(differenced(lambda free: -true @ free, active=active), true)


@pytest.mark.parametrize(
    ("score", "covariance"),
    [
        (lambda free: -TRUE @ free + 1e-6 * np.sin(1e9 * ROOT @ free) @ ROOT, ROUGH),
        (lambda free: -(ROOT[1:] @ free) @ ROOT[1:] + 1e-15 * np.sin(1e9 * free[::-1]), ROUGH),
        (lambda free: -(ROOT @ free * np.sign(np.arange(SIZE) - 0.5)) @ ROOT, ROUGH),
        (lambda free: 1 - np.exp(free), 1e9 * np.eye(SIZE)),
        (lambda free: np.where(free.any(), np.nan, free), ROUGH),
    ],
    ids=["noise", "ridge", "saddle", "long moves", "undefined"],
)
def test_what_differences_cannot_measure_is_refused(score, covariance):
    assert differenced(score, covariance) is None
