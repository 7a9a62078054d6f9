"""With the real package, and against its own reweighting of the real injections."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
from gwpopulation.conversions import convert_to_beta_parameters
from gwpopulation.hyperpe import HyperparameterLikelihood, Model, RateLikelihood
from gwpopulation.models import mass, redshift, spin
from gwpopulation.vt import ResamplingVT

from gwpdet import InvalidInputError
from gwpdet.integrations.gwpopulation import SelectionFunction, gwtc3_population
from populations.cases import GWTC3, POWER_LAW
from support import run

PARAMETERS = GWTC3 | {
    "alpha_chi": 1.6,
    "beta_chi": 4.1,
    "amax": 1,
    "xi_spin": 0.7,
    "sigma_spin": 0.9,
    "mu_spin": 0.8,
    "lamb": 2.7,
}


def their_model():
    spins = [spin.iid_spin_magnitude_beta, spin.iid_spin_orientation_gaussian_isotropic]
    return Model([mass.SinglePeakSmoothedMassDistribution(), *spins, redshift.PowerLawRedshift(z_max=1.9)])


@pytest.fixture(scope="module")
def real_vt(data):
    with h5py.File(data / "o3_bbh_found.h5") as file:
        found = {name: file[name][()] for name in file}
    found |= {"total_generated": found.pop("total").item(), "analysis_time": found.pop("time").item()}
    return ResamplingVT(their_model(), found | {"mass_1": found["mass_1_source"]}, n_events=3)


def likelihood(kind, selection):
    rng = np.random.default_rng(0)
    ranges = {"mass_1": (20, 40), "mass_ratio": (0.6, 1), "redshift": (0.1, 0.5), "a_1": (0, 1), "a_2": (0, 1)}
    ranges |= {"cos_tilt_1": (-1, 1), "cos_tilt_2": (-1, 1), "prior": (1, 2)}
    events = [pd.DataFrame({name: rng.uniform(*ends, 200) for name, ends in ranges.items()}) for _ in range(3)]
    return kind(events, their_model(), selection_function=selection)


def test_likelihoods_and_rates_are_those_of_real_injections(door, real_vt):
    ours, parameters = SelectionFunction(door, z_max=1.9), PARAMETERS | {"unrelated": 7, "rate": 1e4}
    assert ours(parameters)[0] == pytest.approx(real_vt(parameters)[0], rel=0.03)
    assert ours.surveyed_hypervolume(parameters) == pytest.approx(real_vt.surveyed_hypervolume(parameters), rel=2e-3)
    for kind in (HyperparameterLikelihood, RateLikelihood):
        with_ours, with_real = (likelihood(kind, s).log_likelihood_ratio(parameters) for s in (ours, real_vt))
        assert with_ours == pytest.approx(with_real, abs=0.4 if kind is RateLikelihood else 0.1)
    hyper = likelihood(HyperparameterLikelihood, ours)
    volume = ours(parameters)[0] * ours.surveyed_hypervolume(parameters)
    rates = [hyper.generate_rate_posterior_sample(parameters) for _ in range(400)]
    assert np.mean(rates) == pytest.approx(3 / volume, rel=0.2)


def test_an_impossible_sample_is_rejected_and_a_mistake_is_raised():
    ours = SelectionFunction(z_max=1.9)
    assert ours(PARAMETERS | {"mmax": 3})[0] == np.inf
    assert likelihood(HyperparameterLikelihood, ours).log_likelihood_ratio(PARAMETERS | {"xi_spin": 1.01}) < -1e100
    with pytest.raises(InvalidInputError, match="lamb"):
        ours({name: value for name, value in PARAMETERS.items() if name != "lamb"})


def test_sigma_chi_is_read_as_a_variance():
    moments = {"mu_chi": 0.3, "sigma_chi": 0.03, "amax": 0.9}
    theirs, _ = convert_to_beta_parameters(dict(moments))
    ours = gwtc3_population(GWTC3 | moments | {"lamb": 0})["spin"]
    assert (ours["alpha_chi"], ours["beta_chi"]) == pytest.approx((theirs["alpha_chi"], theirs["beta_chi"]))


def test_written_injections_serve_resampling_vt(o3, tmp_path):
    broad = {
        "mass": POWER_LAW | {"m1_max": 100},
        "spin": {"model": "uniform"},
        "redshift": {"model": "power_law", "kappa": 2},
    }
    (tmp_path / "broad.json").write_text(json.dumps(broad))
    run("gwpdet", "injections", "broad.json", "-o", "draws.h5", cwd=tmp_path)
    with h5py.File(tmp_path / "draws.h5") as file:
        efficiency, variance = ResamplingVT(their_model(), {name: file[name][()] for name in file}, n_events=59)(
            PARAMETERS
        )
    assert efficiency == pytest.approx(o3.efficiency(population=gwtc3_population(PARAMETERS, 1.9)).efficiency, rel=0.01)
    assert variance**0.5 < 0.01 * efficiency
