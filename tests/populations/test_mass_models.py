"""What the base of the mass models works out for a model, against closed forms."""

import numpy as np
import pytest

from gwpdet.populations.mass import MassModel


class SineSecondary(MassModel):
    """It draws m2 = 5 + (m1 − 5) sin(π u / 2) in its own way, and has no cumulative distribution for m2."""

    def draw_secondary(self, xp, m1, u, extra_slope=0.0):
        return 5 + (m1 - 5) * xp.sin(np.pi * u / 2), xp.zeros_like(u)


def test_a_models_own_draws_of_the_secondary_are_inverted():
    m1 = np.linspace(6, 80, 200)
    m2 = np.random.default_rng(0).uniform(5, m1)
    expected = 2 / np.pi * np.arcsin((m2 - 5) / (m1 - 5))
    assert SineSecondary().secondary_cdf(m1, m2) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(("m2", "share"), [(0.0, 0), (5.0, 0), (80.0, 1), (np.inf, 1)])
def test_a_limit_outside_the_secondaries_has_none_or_all_below_it(m2, share):
    assert (SineSecondary().secondary_cdf(np.linspace(6, 80, 5), m2) == share).all()
