"""What the base of the mass models works out for a model, from the few methods that the model gives."""

import jax
import numpy as np
import pytest

from gwpdet import Emulator
from gwpdet.integrations.jax import JaxEmulator
from gwpdet.populations.mass import MassModel
from populations.cases import BASE, FALLING_MEAN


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


def test_a_number_in_a_list_may_be_traced_while_the_spins_vary_with_the_masses():
    """The spin's line is checked over the range of the masses, which is then traced too."""

    def population(break_mass):
        mass = {"model": "broken_power_law", "breaks": [3, break_mass, 90], "slopes": [0, -2], "beta_q": 1, "m2_min": 2}
        spin = {"model": "truncated_normal", "mu_chi": FALLING_MEAN, "sigma_chi": 0.1}
        return BASE | {"mass": mass, "spin": spin}

    traced = jax.jit(lambda break_mass: JaxEmulator().efficiency(population=population(break_mass)))(10.0)
    assert float(traced) == pytest.approx(Emulator().efficiency(population=population(10.0)).efficiency, rel=0.01)
