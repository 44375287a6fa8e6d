"""A rough information put right by a few products. `test_quasi_newton` has a whole fit."""

import numpy as np

from smcjax.learn.laplace_start import corrected

SIZE = 120
RANDOM = np.random.default_rng(1)
ROOT = RANDOM.normal(size=(SIZE, SIZE)) * np.logspace(-2, 2, SIZE)[:, None]
AXES = np.linalg.qr(RANDOM.normal(size=(SIZE, SIZE)))[0]


def with_ratios(ratios):
    """The corrected matrix in the true one's units, if their curvatures were in these ratios."""
    root = ROOT @ AXES * np.sqrt(ratios)
    back, inverse = np.linalg.inv(root), np.linalg.inv(ROOT)
    found = corrected(inverse.T @ inverse, lambda move: root @ (move @ root))
    return None if found is None else np.linalg.eigvalsh(back @ found @ back.T)


def test_a_few_wrong_directions_are_put_right():
    ratios = np.r_[0.3, 0.7, 1.5, 3, np.linspace(0.98, 1.02, SIZE - 4)]
    np.testing.assert_allclose(with_ratios(ratios), 1, atol=0.05)


def test_a_matrix_that_is_wrong_throughout_is_refused():
    assert with_ratios(np.linspace(0.7, 1.3, SIZE)) is None
    assert with_ratios(np.linspace(1.29, 1.31, SIZE)) is None
