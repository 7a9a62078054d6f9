"""Each model against gwpopulation or its own formula, and its draws against its density."""

from types import SimpleNamespace

import astropy.cosmology
import numpy as np
import pytest
from gwpopulation.models import mass, redshift, spin
from gwpopulation.utils import truncnorm as gwpopulation_truncnorm
from scipy import integrate, stats

from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import FlatCosmology, cosmology_for
from gwpdet.populations.drawing.points import sobol_points
from gwpdet.populations.population import Population
from gwpdet.populations.registry import MODELS
from gwpdet.selection.sampling import Sampler
from populations.cases import DIP_BREAK, GWTC3, GWTC4, POPULATIONS

COSMOLOGY = cosmology_for("Planck15")
RNG = np.random.default_rng(0)
M1, Q = RNG.uniform(8, 68, 200), RNG.uniform(0.75, 0.99, 200)
A, COSINES, Z = RNG.uniform(0.01, 0.59, 200), RNG.uniform(-1, 1, (2, 200)), RNG.uniform(0.01, 1.4, 200)
CONTEXT = {"mass_1_source": M1, "mass_ratio": Q, "redshift": Z}


def built(name):
    return Population.parse(POPULATIONS[name])


def mass_density(name):
    return np.exp(built(name).mass.log_density(np, M1, Q))


def normalised(shape, low, high, points=None):
    total = integrate.quad(shape, low, high, points=points, limit=300)[0]
    return np.vectorize(lambda x: shape(x) / total)


def ratio_density(slope, m2_min):
    return (slope + 1) * Q**slope / (1 - (m2_min / M1) ** (slope + 1))


def truncated(x, mean, width, low, high):
    return stats.truncnorm.pdf(x, (low - mean) / width, (high - mean) / width, mean, width)


def test_the_cases_cover_every_model_and_each_states_its_formula():
    for part, models in MODELS.items():
        shipped = {name for name, model in models.items() if model.__module__.startswith("gwpdet.")}
        assert {population[part]["model"] for population in POPULATIONS.values() if part in population} == shipped
        for model in models.values():
            assert {"=", "∝", "~"} & set(model.model_json_schema()["description"])


def test_gwtc3_masses_are_gwpopulations():
    theirs = mass.SinglePeakSmoothedMassDistribution(normalization_shape=(4000, 3000))
    assert mass_density("gwtc3") == pytest.approx(theirs({"mass_1": M1, "mass_ratio": Q}, **GWTC3), rel=3e-3)


def test_beta_spins_are_gwpopulations():
    theirs = spin.iid_spin_magnitude_beta({"a_1": A, "a_2": A[::-1]}, amax=0.9, alpha_chi=1.6, beta_chi=4.1)
    ours = built("beta").spin
    assert np.exp(ours.log_density(np, 1, A, {}) + ours.log_density(np, 2, A[::-1], {})) == pytest.approx(theirs)


def test_gwtc3_tilts_are_gwpopulations():
    theirs = spin.iid_spin_orientation_gaussian_isotropic(
        {"cos_tilt_1": COSINES[0], "cos_tilt_2": COSINES[1]}, xi_spin=0.7, sigma_spin=0.5
    )
    assert np.exp(built("gwtc3_tilt").tilt.log_density(np, *COSINES, {})) == pytest.approx(theirs)


@pytest.mark.parametrize(
    ("name", "model", "parameters"),
    [
        ("madau_dickinson", redshift.MadauDickinsonRedshift(2.3), {"gamma": 2.7, "kappa": 5.6, "z_peak": 1.9}),
        ("base", redshift.PowerLawRedshift(1.5), {"lamb": 2}),
    ],
)
def test_redshifts_are_gwpopulations(name, model, parameters):
    theirs = cosmology_for(FlatCosmology(H0=67.74, Om0=0.3075))  # their Planck15 has no radiation or neutrinos
    ours = np.exp(built(name).redshift.log_density(np, theirs, Z))
    assert ours == pytest.approx(model({"redshift": Z}, **parameters), rel=1e-3)


def test_the_papers_masses():
    def shape(m):
        taper = np.exp(-((min(m - 10, 0) / 1) ** 2) / 2 - (max(m - 80, 0) / 10) ** 2 / 2)
        return taper * (0.001 * stats.norm.pdf(m, 35, 5) + 0.999 * 2 * m**-3 / (2**-2 - 100**-2))

    expected = normalised(shape, 2, 100, [10, 35, 80])(M1) * ratio_density(2, 2)
    assert mass_density("paper_mass") == pytest.approx(expected, rel=1e-3)


def test_power_law_masses_under_both_pairings():
    expected = normalised(lambda m: m**-2.35, 5, 80)(M1) * ratio_density(1, 3)
    assert mass_density("base") == pytest.approx(expected, rel=1e-3)
    total = integrate.dblquad(lambda m2, m1: m1**-2.35 * m2, 5, 80, 3, lambda m1: min(m1, 30))[0]
    assert mass_density("joint") == pytest.approx(M1**-2.35 * (M1 * Q) * M1 * (M1 * Q < 30) / total, rel=1e-3)


def test_gwtc4_masses():
    p = GWTC4

    def taper(m, low, width):
        return mass.BaseSmoothedMassDistribution.smoothing(np.atleast_1d(float(m)), low, 1e9, width)[0]

    broken = normalised(lambda m: (m / 36) ** -(p["alpha_1"] if m < 36 else p["alpha_2"]), 5.1, 300, [36])

    def primary(m):
        peaks = 0.55 * truncated(m, 9.8, 0.7, 5.1, np.inf) + 0.05 * gwpopulation_truncnorm(m, 33, 4, 1e4, 5.1)
        return float(0.4 * broken(m) + peaks) * taper(m, 5.1, 4.3)

    ratios = [
        normalised(lambda x, m=m: x**1.2 * taper(x * m, 3.5, 4.9), 3.5 / m, 1)(q)
        for m, q in zip(M1[:12], Q, strict=False)
    ]
    expected = normalised(primary, 5.1, 300, [9.4, 9.8, 33, 36])(M1[:12]) * ratios
    assert mass_density("gwtc4")[:12] == pytest.approx(expected, rel=2e-3)


def test_log_normal_masses():
    one, two = stats.lognorm(0.3, scale=20).pdf, stats.lognorm(0.3, scale=25).pdf
    assert mass_density("log_normal") == pytest.approx((one(M1) * two(M1 * Q) + two(M1) * one(M1 * Q)) * M1)


def test_tabulated_models():
    primary = normalised(lambda m: np.interp(m, [5, 9, 30, 70], [0, 9, 1, 0.2]), 5, 70, [9, 30])
    assert mass_density("tabulated_mass") == pytest.approx(primary(M1) * ratio_density(1, 4), rel=1e-4)
    volume = astropy.cosmology.Planck15.differential_comoving_volume
    mergers = normalised(
        lambda z: np.interp(z, [0, 0.5, 1, 2], [2, 9, 5, 1]) * volume(z).value / (1 + z), 0, 1.9, [0.5, 1]
    )
    ours = np.exp(built("tabulated_redshift").redshift.log_density(np, COSMOLOGY, Z[:20]))
    assert ours == pytest.approx(mergers(Z[:20]), rel=1e-3)


def test_normal_spins_and_tilts_and_their_correlations():
    for name, mean, width in (("truncated_normal", 0.2, 0.25), ("correlated_spin", 0.2 - 0.3 * (Q - 1), 0.1)):
        assert np.exp(built(name).spin.log_density(np, 1, A, CONTEXT)) == pytest.approx(truncated(A, mean, width, 0, 1))
    for name, share, width in (("normal_tilt", 0.3, 0.4), ("correlated_tilt", 0.1 + 0.4 * Z, 0.2 + 0.01 * M1)):
        expected = np.prod(share / 2 + (1 - share) * truncated(COSINES, 0.8, width, -1, 1), axis=0)
        assert np.exp(built(name).tilt.log_density(np, *COSINES, CONTEXT)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "name", [name for name in POPULATIONS if name not in ("zero", "aligned", "dip_break", "chi_p")]
)
def test_draws_follow_the_density(name):
    """Moments of the draws, against those of uniform points weighted by the density."""
    population = built(name)
    drawn, draw_weights = Sampler(COSMOLOGY).draw(population.build(np, COSMOLOGY), sobol_points(0, 2**16, 1))
    u = stats.qmc.Sobol(7, rng=0).random(2**20).T
    mass_1 = 3 * 100 ** u[0]
    spins = {"a_1": u[3], "a_2": u[4], "cos_tilt_1": 2 * u[5] - 1, "cos_tilt_2": 2 * u[6] - 1}
    grid = Binaries.from_source_frame(
        np, COSMOLOGY, mass_1_source=mass_1, mass_2_source=mass_1 * u[1], redshift=2.4 * u[2], **spins
    )
    weights = np.exp(population.log_density(np, COSMOLOGY, grid)) * mass_1 * np.log(100) * 2.4 * 4

    def moments(b):
        products = [b.cos_tilt_1 * b.cos_tilt_2, b.a_1 * b.mass_ratio, b.cos_tilt_2 * b.redshift]
        return np.array([np.log(b.mass_1_source), b.mass_ratio, b.redshift, b.a_1, b.a_2, b.cos_tilt_1, *products])

    assert weights.mean() == pytest.approx(1, abs=0.01)
    assert moments(drawn) @ draw_weights / draw_weights.sum() == pytest.approx(
        moments(grid) @ weights / weights.sum(), abs=0.006
    )


@pytest.mark.slow
def test_draws_follow_the_density_in_chi_p():
    """At one pair of masses. The density is so peaked at small χ_p that uniform points in all seven are too noisy."""
    spins, fixed = built("chi_p").spins, {"mass_1_source": 30.0, "mass_2_source": 21.0, "redshift": 0.3}
    fixed = {name: np.full(2**18, value) for name, value in fixed.items()}
    context = fixed | {"mass_ratio": np.full(2**18, 0.7)}
    drawn, draw_weights = spins.draw(np, sobol_points(0, 2**18, 1), context)
    u = stats.qmc.Sobol(4, rng=0).random(2**18).T
    grid = {"a_1": u[0], "a_2": u[1], "cos_tilt_1": 2 * u[2] - 1, "cos_tilt_2": 2 * u[3] - 1}
    binaries = Binaries.from_source_frame(np, COSMOLOGY, **fixed, **grid)
    weights = 4 * np.exp(spins.joint_log_density(np, binaries, context))
    assert weights.mean() == pytest.approx(1, abs=0.01)
    for name, values in grid.items():
        assert np.average(drawn[name], weights=draw_weights) == pytest.approx(
            np.average(values, weights=weights), abs=0.006
        )


@pytest.mark.parametrize("pairing", ["normalised", "plain"])
def test_the_joint_model_is_its_formula_and_its_draws_follow_it(pairing):
    p = SimpleNamespace(**DIP_BREAK)

    def single(m):
        slope = np.where(m < p.NSmax, (m / p.NSmax) ** p.alpha_1, (np.minimum(m, p.BHmin) / p.NSmax) ** p.alpha_dip)
        peaks = 1 + p.mix1 * truncated(m, p.mu1, p.sig1, 0.5, 350) + p.mix2 * truncated(m, p.mu2, p.sig2, 0.5, 350)
        lower = 1 - p.A / (1 + (p.NSmax / m) ** p.n1) / (1 + (m / p.BHmin) ** p.n2)
        upper = 1 - p.A2 / (1 + (p.UPPERmin / m) ** p.n3) / (1 + (m / p.UPPERmax) ** p.n4)
        ends = (1 + (p.NSmin / m) ** p.n0) * (1 + (m / p.BHmax) ** p.n5)
        return slope * np.maximum(m / p.BHmin, 1) ** p.alpha_2 * peaks * lower * upper / ends

    m = 0.5 * 700 ** ((np.arange(2000) + 0.5) / 2000)
    m1, m2, step = m[:, None], m[None], np.log(700) / 2000
    formula = (
        single(m1) * single(m2) * (m2 / m1) ** np.where(m2 < 5, 0.96, 2.16) * (m2 <= m1) * ((m1 <= 60) | (m2 >= 3))
    )
    if pairing == "normalised":
        formula *= np.where(m2 < 5, 1.96 / (1 - (0.5 / 350) ** 1.96), 3.16 / (1 - (5 / 350) ** 3.16))
    shares = formula * m1 * m2 * np.where(m1 == m2, 0.5, 1)
    model = built("dip_break").mass.model_copy(update={"pairing": pairing})
    ours = np.exp(model.log_density(np, m1, m2 / m1)) / m1
    assert np.allclose(ours[m2 < m1], (formula / shares.sum() / step**2)[m2 < m1], rtol=2e-3, atol=1e-20)
    points = sobol_points(0, 2**16, 1)
    one, two, _ = model.draw(np, points["mass_1"], points["mass_2"])
    edges = [0.5, 1.3, 2.5, 5, 12, 60, 350]
    exact = np.histogram2d(
        *(np.broadcast_to(x, shares.shape).ravel() for x in (m1, m2)), edges, weights=shares.ravel()
    )[0]
    assert np.histogram2d(one, two, edges)[0] / 2**16 == pytest.approx(exact / shares.sum(), abs=0.003)
