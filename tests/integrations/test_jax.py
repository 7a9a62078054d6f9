import pickle

import astropy.cosmology
import astropy.units as u
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gwpdet import AssumptionWarning, Density, Emulator, InvalidInputError
from gwpdet.cosmology import cosmology_for
from gwpdet.integrations.jax import HierarchicalLikelihood, JaxEmulator, ReweightedInjections
from gwpdet.populations.population import Population
from gwpdet.populations.reference import FIDUCIAL
from populations import functions
from populations.cases import BASE, POPULATIONS
from support import ANGLE_RANGES, ONE, random_binaries, walk

ANGLES = tuple(ANGLE_RANGES)
MANY = 2**16  # samples, so that the automatic derivative's own noise is small. The base install's does not use them


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("angles", [ANGLES, ANGLES[4:6], (), ANGLES[:5]])
@pytest.mark.slow
def test_probabilities_are_onnx_runtimes(o3, angles, double):
    binaries = random_binaries(300, angles=angles)
    binaries["mass_2_source"][::3] *= 2
    with jax.enable_x64(double):
        assert np.asarray(jax.jit(JaxEmulator().predict)(binaries)) == pytest.approx(o3.predict(binaries), abs=1e-5)


@pytest.mark.slow
def test_the_published_network_runs_too(published_store):
    binaries = random_binaries(300)
    expected = Emulator("callister2024", model_store=published_store).predict(binaries)
    ours = jax.jit(JaxEmulator("callister2024", model_store=published_store).predict)(binaries)
    assert np.asarray(ours) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_gradients_are_finite_at_the_awkward_places():
    binaries = {name: jnp.asarray(column) for name, column in random_binaries(4).items()}
    binaries |= {"a_1": jnp.array([0, 0, 1.0, 0.5]), "a_2": jnp.zeros(4), "cos_inclination": jnp.array([0, 1.0, 0, -1])}
    binaries |= {"cos_tilt_1": jnp.array([0, 1.0, 1, -1]), "sin_declination": jnp.array([0, 1.0, -1, 0])}
    gradients = jax.jit(jax.vmap(jax.grad(JaxEmulator().predict)))(binaries)
    assert all(np.isfinite(gradient).all() for gradient in gradients.values())
    assert gradients["redshift"].sum() < 0


def test_impossible_numbers_give_nan_and_wrong_names_an_error():
    o3 = JaxEmulator()
    assert np.isnan(o3.predict(ONE | {"a_1": jnp.array([0.5, 1.5, -0.1])})).tolist() == [False, True, True]
    assert np.isnan(jax.jit(o3.efficiency)(FIDUCIAL | {"f_iso": 1.2}))
    with pytest.raises(InvalidInputError, match="convention"):
        o3.predict({"mass1": 30, "mass2": 25, "redshift": 0.4})
    with pytest.raises(InvalidInputError, match="did you mean 'kappa'"):
        jax.jit(o3.efficiency)(FIDUCIAL | {"kapa": 1.0})


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.slow
def test_the_efficiency_and_its_gradient_under_jit_and_vmap(o3, double):
    members = [FIDUCIAL, FIDUCIAL | {"alpha": -1.0, "beta_q": -1.0, "mu_chi": 0.6, "mu_u": 0.3, "f_peak": 0.1}]
    with jax.enable_x64(double):
        stacked = {name: jnp.array([member[name] for member in members]) for name in FIDUCIAL}
        values, gradients = jax.jit(jax.vmap(jax.value_and_grad(JaxEmulator(n_samples=MANY).efficiency)))(stacked)
    for index, answer in enumerate(o3.efficiency(hyperparameters=members, gradient=True, n_samples=MANY).results):
        assert float(values[index]) == pytest.approx(answer.efficiency, rel=1e-5 if double else 1e-4)
        for name in FIDUCIAL:
            assert answer.gradient[name] == pytest.approx(float(gradients[name][index]), rel=0.02), name


@pytest.mark.parametrize(
    "parts",
    [
        ("gwtc3", "beta", "gwtc3_tilt", "madau_dickinson"),
        ("gwtc4", "correlated_spin", "correlated_tilt", "tabulated_redshift"),
        ("joint", "base", "aligned", "base"),
        ("log_normal", "zero", "base", "base"),
        ("tabulated_mass", "truncated_normal", "normal_tilt", "base"),
    ],
    ids="+".join,
)
@pytest.mark.slow
def test_the_base_installs_gradient_is_automatic_differentiations(o3, parts):
    population = {part: POPULATIONS[name][part] for part, name in zip(BASE, parts, strict=True)}
    paths, numbers = zip(*Population.parse(population).differentiable_numbers(), strict=True)
    emulator = JaxEmulator(n_samples=MANY)

    def efficiency(values):
        traced = Population.parse(population).model_dump(exclude_none=True)
        for (*branches, leaf), value in zip(paths, values, strict=True):
            walk(traced, branches)[leaf] = value
        return emulator.efficiency(population=traced)

    value, gradient = jax.jit(jax.value_and_grad(efficiency))(jnp.array(numbers, dtype=float))
    assert float(value) == pytest.approx(o3.efficiency(population=population, n_samples=MANY).efficiency, rel=1e-5)
    answer = o3.efficiency(population=population, gradient=True, n_samples=4 * MANY)  # for the tilts' sake
    for path, automatic in zip(paths, gradient.tolist(), strict=True):
        if path == ("mass", "mmax") and walk(population, path) == 300:
            # A few mergers in 10⁵ are that heavy, so the automatic derivative rests on a sample or two.
            assert max(abs(automatic), abs(answer.gradient.mass.mmax)) * 300 < 3e-4 * answer.efficiency
            continue
        assert walk(answer.gradient, path) == pytest.approx(automatic, rel=0.02, abs=1e-7 * answer.efficiency), path


def test_the_likelihood_is_the_papers(o3):
    rng = np.random.default_rng(0)
    ranges = {
        "mass_1_source": (10, 60),
        "mass_ratio": (0.5, 1),
        "redshift": (0.1, 0.8),
        "a_1": (0, 0.9),
        "a_2": (0, 0.6),
    }
    ranges |= {"cos_tilt_1": (-1, 1), "cos_tilt_2": (-1, 1), "prior": (1, 2)}
    samples = {name: rng.uniform(*ends, (3, 50)) for name, ends in ranges.items()}
    m1, q, z = (samples[name] for name in ("mass_1_source", "mass_ratio", "redshift"))
    emulator = JaxEmulator()
    rate_density = 0.5 * (m1 / 20) ** -2.35 * 2 * q / (1 - (3 / m1) ** 2) * ((1 + z) / 1.2) ** 2 / (0.9 * 0.6 * 4)
    weights = 0.911019 * rate_density * emulator.cosmology.volume_element(z) / (1 + z) / samples["prior"]
    rate = {"value": 0.5, "redshift": 0.2, "mass_1": 20}
    expected = o3.efficiency(population=BASE, rate=rate).expected_detections

    def likelihood(selection):
        return jax.jit(lambda: HierarchicalLikelihood(samples, selection)(population=BASE, rate=rate))()

    result = likelihood(emulator)
    assert float(result.log_likelihood) == pytest.approx(np.log(weights.mean(axis=1)).sum() - expected, rel=1e-4)
    assert np.asarray(result.effective_samples) == pytest.approx(weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1))

    flat = {name: column.ravel() for name, column in samples.items()}
    reweighted = likelihood(ReweightedInjections(flat, 1000, 0.911019))
    assert float(reweighted.expected_detections) == pytest.approx(weights.sum() / 1000, rel=1e-4)


@pytest.mark.parametrize(
    "binary",
    [
        {"chirp_mass_source": 20.0, "mass_ratio": 0.5, "z": 0.3, "chi_eff": -0.4},
        {
            "mass_1_detector": 40.0,
            "mass_2_detector": 9.0,
            "comoving_distance_mpc": 700.0,
            "spin1z": 0.5,
            "theta_jn": 0.4,
        },
        ONE | {"spin_1x": 0.3, "spin_1y": 0.2, "spin_1z": -0.1, "spin_2x": 0.6, "spin_2z": 0.1},
        ONE | {"a_1": 0.5, "tilt_1": 1.0, "inclination": 2.0, "ra": 1.0, "dec": 0.3, "psi": 0.2},
    ],
)
@pytest.mark.slow
def test_the_names_are_the_emulators(o3, binary):
    options = {"model": "gwtc4", "far_threshold": 0.1, "model_draw": 5}
    assert float(jax.jit(JaxEmulator(**options).predict)(binary)) == pytest.approx(
        o3.predict(binary, **options)[0], abs=2e-5
    )
    with pytest.raises(InvalidInputError, match="disagrees"):
        JaxEmulator().predict(ONE | {"mass_ratio": 0.4})


def test_broken_relations_give_nan():
    efficiency = jax.jit(
        lambda mass: JaxEmulator(n_samples=64).efficiency(
            population=BASE | {"mass": POPULATIONS["gwtc4"]["mass"] | mass}
        )
    )
    values = [
        efficiency({"lam_0": one, "lam_1": two, "mmax": most})
        for one, two, most in ((0.4, 0.5, 90.0), (0.9, 0.9, 90.0), (0.4, 0.5, 20.0))
    ]
    assert np.isnan(values).tolist() == [False, True, True]


@pytest.mark.slow
def test_mixtures_evolving_masses_and_runs(o3):
    def population(x):
        evolving = BASE["mass"] | {"alpha": {"value": -2.35, "slope": x["slope"], "of": "redshift"}}
        spins = POPULATIONS["chi_p"]["spin"] | {"mu_chi_eff": x["mean"]}
        return {
            "mixture": [
                BASE | {"mass": evolving, "weight": x["weight"]},
                POPULATIONS["chi_p"] | {"spin": spins, "weight": 1},
            ]
        }

    # On the usual number of draws, a derivative through the draws of χ_p's model has a noise of 3%.
    x, emulator = {"slope": 0.5, "mean": 0.1, "weight": 2.0}, JaxEmulator("o3+o4a", n_samples=2**16)
    answer = emulator.answer(population=population(x))
    value, gradient = jax.jit(jax.value_and_grad(lambda x: emulator.efficiency(population=population(x))))(x)
    first, second = emulator.answer(population=population(x), gradient=True, n_samples=2048).gradient.mixture
    assert float(value) == pytest.approx(answer.efficiency, rel=1e-4)
    assert jax.tree.map(float, gradient) == pytest.approx(
        {"slope": first.mass.alpha.slope, "mean": second.spin.mu_chi_eff, "weight": first.weight}, rel=0.02
    )
    assert float(jax.jit(lambda: emulator.by_run(FIDUCIAL))()["o4a"]) == pytest.approx(
        emulator.answer(FIDUCIAL).by_run.o4a.efficiency, rel=1e-4
    )


def test_a_traced_cosmology(o3):
    efficiency = jax.jit(jax.value_and_grad(lambda universe: JaxEmulator().efficiency(FIDUCIAL, cosmology=universe)))
    for hubble in (25.0, 135.0):
        universe = {"H0": hubble, "Om0": 0.25, "w0": -0.8, "Xi0": 1.5, "n": 1.5}
        (value, gradient), answer = (
            efficiency(universe),
            o3.efficiency(hyperparameters=FIDUCIAL, cosmology=universe, gradient=True),
        )
        assert float(value) == pytest.approx(answer.efficiency, rel=0.004)
        assert jax.tree.map(float, gradient) == pytest.approx(answer.gradient.cosmology, rel=0.02)
    assert np.isnan(efficiency(universe | {"Xi0": 0.02, "n": 8.0})[0])


def events(lengths, spins=True):
    rng = np.random.default_rng(0)
    ranges = {"mass_1_source": (20, 60), "mass_ratio": (0.5, 1), "redshift": (0.1, 1.2), "prior": (1, 2)}
    ranges |= {"a_1": (0, 0.9), "a_2": (0, 0.6), "cos_tilt_1": (-1, 1), "cos_tilt_2": (-1, 1)} if spins else {}
    return [{name: rng.uniform(*ends, length) for name, ends in ranges.items()} for length in lengths]


@pytest.mark.slow
def test_uneven_events_a_marginalised_rate_and_the_variance(o3):
    samples, emulator = events([30, 70, 50]), JaxEmulator()
    result = jax.jit(lambda: HierarchicalLikelihood(samples, emulator)(population=BASE))()
    total, effective = result.log_likelihood, result.effective_samples
    alone = jax.jit(lambda: [HierarchicalLikelihood([event], emulator)(population=BASE) for event in samples])()
    assert float(total) == pytest.approx(sum(float(one.log_likelihood) for one in alone))
    answer = o3.efficiency(population=BASE)
    assert float(result.selection_variance) == pytest.approx((3 * answer.error / answer.efficiency) ** 2, rel=0.02)
    assert float(result.events_variance) == pytest.approx(
        np.sum(1 / np.asarray(effective) - 1 / np.array([30, 70, 50]))
    )

    rates = np.geomspace(0.01, 100, 60)
    likelihood = HierarchicalLikelihood(samples, emulator)
    at_rates = jax.jit(jax.vmap(lambda rate: likelihood(population=BASE, rate={"value": rate})))(rates)
    marginal = np.log(np.trapezoid(np.exp(at_rates.log_likelihood - total), np.log(rates)))
    assert marginal == pytest.approx(np.log(2), abs=1e-3)  # Γ(3)


@pytest.mark.slow
def test_a_free_cosmology_applies_the_jacobian():
    def detector_frame(event, universe):
        z = event["redshift"]
        distance = universe.luminosity_distance(z).value
        slope = distance / (1 + z) + (1 + z) * universe.hubble_distance.value * universe.inv_efunc(z)
        rest = {name: column for name, column in event.items() if name not in ("mass_1_source", "redshift")}
        return rest | {
            "mass_1_detector": event["mass_1_source"] * (1 + z),
            "luminosity_distance_mpc": distance,
            "prior": event["prior"] / slope / (1 + z),
        }

    numbers, samples = {"H0": 100.0, "Om0": 0.25}, events([40, 40])
    fixed = HierarchicalLikelihood(samples, JaxEmulator(cosmology=numbers))(population=BASE)
    seen = [detector_frame(event, astropy.cosmology.FlatLambdaCDM(**numbers)) for event in samples]
    for likelihood in (
        HierarchicalLikelihood(seen, JaxEmulator()),
        HierarchicalLikelihood(samples, JaxEmulator(), samples_cosmology=numbers),
    ):
        free = jax.jit(lambda universe, likelihood=likelihood: likelihood(population=BASE, cosmology=universe))
        assert float(free(numbers).log_likelihood) == pytest.approx(float(fixed.log_likelihood), abs=0.01)
    edge = astropy.cosmology.FlatLambdaCDM(190, 0.25).luminosity_distance(1.5).value
    assert np.asarray(free(numbers | {"H0": 190.0}).share_past_z_max) == pytest.approx(
        [np.mean(e["luminosity_distance_mpc"] > edge) for e in seen]
    )
    with pytest.raises(InvalidInputError, match="samples_cosmology"):
        HierarchicalLikelihood(samples, JaxEmulator())(population=BASE, cosmology=numbers)


def test_a_density_that_lacks_a_variable_is_refused_and_no_spins_warn():
    samples, no_spins = events([40]), {part: BASE[part] for part in ("mass", "redshift")}
    aligned = POPULATIONS["aligned"]
    with pytest.raises(InvalidInputError, match="cos_tilt_1, cos_tilt_2 at one value"):
        HierarchicalLikelihood(samples, JaxEmulator())(population=aligned)
    for population in (aligned, no_spins):
        with pytest.raises(InvalidInputError, match="injections vary"):
            ReweightedInjections(samples[0], 100, 1).reweighted_to(
                Population.parse(population).build(jnp, cosmology_for("Planck15"))
            )
    with pytest.warns(AssumptionWarning, match="spins of the samples' prior"):
        assert np.isfinite(
            HierarchicalLikelihood(events([40], spins=False), JaxEmulator())(population=no_spins).log_likelihood
        )


def test_the_likelihoods_derivative_where_a_peak_has_no_weight():
    likelihood = HierarchicalLikelihood(events([200, 200]), JaxEmulator())
    step = jax.jit(
        jax.value_and_grad(
            lambda lam: (
                likelihood(population=BASE | {"mass": POPULATIONS["gwtc3"]["mass"] | {"lam": lam}}).log_likelihood
            )
        )
    )
    assert float(step(0.0)[1]) == pytest.approx(float(step(1e-6)[0] - step(0.0)[0]) / 1e-6, rel=0.02)


def log_density(b, kappa, cosmology):
    """BASE's masses and redshifts, in no normalisation."""
    m1, z = b["mass_1_source"], b["redshift"]
    masses = m1**-2.35 * b["mass_2_source"] / (m1**2 - 9)
    return jnp.log(masses * cosmology.volume_element(z)) + (kappa - 1) * jnp.log1p(z)


DENSITY = Density(log_density, {"mass_1_source": (5, 80), "mass_2_source": (3, 80), "redshift": (0, 1.5)})
NO_SPINS = {part: BASE[part] for part in ("mass", "redshift")}
UNIFORM = NO_SPINS | {"spin": {"model": "uniform"}}


@pytest.mark.parametrize("spins", [True, False])
def test_every_selection_gives_one_likelihood_with_no_spin_model(o3, spins):
    samples, draws = events([30, 70, 50], spins), o3.injections(population=DENSITY.at(kappa=2.0), n_samples=2**14)
    for event in samples:
        event["prior"] = event["prior"] / (4 if spins else 1)
    results = jax.jit(
        lambda: [
            HierarchicalLikelihood(samples, selection)(population=population)
            for selection, population in ((JaxEmulator(), NO_SPINS), (draws, NO_SPINS), (draws, DENSITY.at(kappa=2.0)))
        ]
    )()
    uniform, zero = (o3.efficiency(population=population).efficiency for population in (UNIFORM, NO_SPINS))
    assert uniform > 1.02 * zero
    assert [float(one.efficiency) for one in results[:2]] == pytest.approx([uniform] * 2, rel=0.003)
    plain = [np.mean(base_density(event) / event["prior"]) / (4 if spins else 1) for event in samples]
    expected = np.sum(np.log(plain)) - 3 * np.log(o3.efficiency(population=UNIFORM).sensitive_vt / 0.911019)
    assert [float(one.log_likelihood) for one in results] == pytest.approx([expected] * 3, abs=0.01)
    assert 0.02 < results[2].broad_share < 0.2
    assert results[0].broad_share == 0


def base_density(event):
    m1 = event["mass_1_source"]
    return m1 * functions.base(m1, m1 * event["mass_ratio"], event["redshift"])


def test_fixed_draws_serve_a_free_cosmology_only_if_some_are_broad(o3):
    narrow = UNIFORM | {"mass": BASE["mass"] | {"m1_max": 50, "m2_min": 5}}
    broad, own = (o3.injections(population=narrow, broad_share=share, n_samples=2**16) for share in (None, 0))

    def at(draws, hubble):
        likelihood = HierarchicalLikelihood(events([40]), draws, samples_cosmology="Planck15")
        return likelihood(population=narrow, cosmology={"H0": hubble, "Om0": 0.3075})

    traced = jax.jit(lambda hubble: at(broad, hubble))
    for hubble in (30.0, 68.0, 140.0):
        expected = o3.efficiency(population=narrow, cosmology={"H0": hubble, "Om0": 0.3075}).efficiency
        assert float(traced(hubble).efficiency) == pytest.approx(expected, rel=0.01)
    assert traced(140.0).broad_share > 0.18 > traced(68.0).broad_share
    assert "dot_general" not in (program := str(jax.make_jaxpr(traced)(70.0)))  # the network is not in it
    assert "callback" not in program
    for call in (lambda: jax.jit(lambda hubble: at(own, hubble))(70.0), lambda: at(own, 140.0)):
        with pytest.raises(InvalidInputError, match=r"cosmology: .* no broad draws"):
            call()


def test_a_step_moves_no_data_between_host_and_device(o3):
    likelihood = HierarchicalLikelihood(events([40]), o3.injections(n_samples=256))
    step = jax.jit(jax.grad(lambda kappa: likelihood(population=DENSITY.at(kappa=kappa)).log_likelihood))
    kappa, emulator = jnp.asarray(2.0), JaxEmulator("gwtc4", n_samples=16)
    first = step(kappa)
    with jax.transfer_guard("disallow"):
        second = step(kappa)
    assert first == second != 0
    for function, given in ((emulator.efficiency, FIDUCIAL), (emulator.predict, random_binaries(2))):
        assert "callback" not in str(jax.make_jaxpr(function)(given))


def test_a_density_in_the_emulator_traced_or_not(o3):
    expected = o3.efficiency(population=DENSITY.at(kappa=2.0), n_samples=4096, gradient=True)
    plain = jax.jit(lambda: JaxEmulator(n_samples=4096).efficiency(population=DENSITY.at(kappa=2.0)))()
    assert float(plain) == pytest.approx(expected.efficiency, rel=1e-4)
    with pytest.warns(AssumptionWarning, match="draws_not_adapted"):
        value, slopes = jax.jit(jax.value_and_grad(lambda density: JaxEmulator().efficiency(population=density)))(
            DENSITY.at(kappa=2.0)
        )
    assert (float(value), float(slopes.parameters["kappa"])) == pytest.approx(
        (expected.efficiency, expected.gradient.kappa), rel=0.01
    )


def test_the_likelihood_keeps_its_attributes_and_takes_quantities(o3):
    samples, draws = events([40]), o3.injections(n_samples=1024)
    with_units = [samples[0] | {"mass_1_source": (samples[0]["mass_1_source"] * u.M_sun).to("kg")}]
    result, converted = jax.jit(
        lambda: [
            HierarchicalLikelihood(own, draws)(population=BASE, rate={"value": rate})
            for own, rate in ((samples, 28.0), (with_units, 28e-9 / u.Mpc**3 / u.yr))
        ]
    )()
    assert float(converted.log_likelihood) == pytest.approx(float(result.log_likelihood))
    changed = pickle.loads(pickle.dumps(result._replace(log_likelihood=0.0, events_variance=1.0)))
    assert (changed.log_likelihood, changed.variance) == (0, 1 + result.selection_variance)
    impossible = jax.jit(lambda rate: HierarchicalLikelihood(samples, draws)(population=BASE, rate={"value": rate}))
    assert impossible(-1.0).log_likelihood == -np.inf
