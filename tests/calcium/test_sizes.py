"""What the rivals of a ladder say of the count."""

import numpy as np
import pytest

from smcjax.calcium.sizes import Rival, _scales

UNKNOWN = {"amplitude": False}
BEST = Rival(None, np.zeros(100), 300.0)


def behind(nats, total, error=10.0):
    return Rival(None, -nats / 100 + np.tile([0.1, -0.1], 50) * error * 0.99**0.5, total)


def fewest(*larger):
    return _scales(BEST, [], list(larger), [behind(500, 400.0)], [], UNKNOWN)[0]


def test_a_rival_that_is_far_behind_closes_the_interval_unless_its_fit_has_failed():
    assert fewest(behind(500, 220.0), behind(900, 150.0), behind(900, 100.0)) > 0.95
    assert fewest(behind(500, 220.0), behind(900, 150.0), behind(900, 9000.0)) == pytest.approx(
        1 / 3, rel=0.01
    )


def test_what_a_rivals_brief_fit_leaves_unclimbed_does_not_count_against_it():
    assert fewest(behind(4, 150.0, error=1.0)) == pytest.approx(0.5, rel=0.01)
    assert fewest(behind(40, 150.0, error=1.0)) > 0.95
