import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gwpdet import Emulator, InvalidInputError
from gwpdet.integrations.jax import HierarchicalLikelihood, JaxEmulator, ReweightedInjections
from gwpdet.populations.population import Population
from gwpdet.populations.reference import FIDUCIAL
from populations.cases import BASE, POPULATIONS
from support import ANGLE_RANGES, ONE, random_binaries

ANGLES = tuple(ANGLE_RANGES)


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("angles", [ANGLES, ANGLES[4:6], (), ANGLES[:5]])
def test_probabilities_are_onnx_runtimes(o3, angles, double):
    binaries = random_binaries(300, angles=angles)
    binaries["mass_2_source"][::3] *= 2
    with jax.enable_x64(double):
        assert np.asarray(jax.jit(JaxEmulator().predict)(binaries)) == pytest.approx(o3.predict(binaries), abs=1e-5)


def test_the_published_network_runs_too(published_store):
    binaries = random_binaries(300)
    expected = Emulator("callister2024", model_store=published_store).predict(binaries)
    ours = JaxEmulator("callister2024", model_store=published_store).predict(binaries)
    assert np.asarray(ours) == pytest.approx(expected, abs=1e-5)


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
    with pytest.raises(InvalidInputError, match="mass_1_source"):
        o3.predict({"mass_1": 30, "mass_2": 25, "redshift": 0.4})
    with pytest.raises(InvalidInputError, match="did you mean 'kappa'"):
        jax.jit(o3.efficiency)(FIDUCIAL | {"kapa": 1.0})


@pytest.mark.parametrize("double", [True, False])
def test_the_efficiency_and_its_gradient_under_jit_and_vmap(o3, double):
    members = [FIDUCIAL, FIDUCIAL | {"alpha": -1.0, "beta_q": -1.0, "mu_chi": 0.6, "mu_u": 0.3, "f_peak": 0.1}]
    with jax.enable_x64(double):
        stacked = {name: jnp.array([member[name] for member in members]) for name in FIDUCIAL}
        values, gradients = jax.jit(jax.vmap(jax.value_and_grad(JaxEmulator().efficiency)))(stacked)
    for index, answer in enumerate(o3.efficiency(hyperparameters=members, gradient=True).results):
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
def test_the_base_installs_gradient_is_automatic_differentiations(o3, parts):
    population = {part: POPULATIONS[name][part] for part, name in zip(BASE, parts, strict=True)}
    paths, numbers = zip(*Population.parse(population).continuous(), strict=True)
    emulator = JaxEmulator()

    def efficiency(values):
        traced = Population.parse(population).model_dump(exclude_none=True)
        for (*branches, leaf), value in zip(paths, values, strict=True):
            walk(traced, branches)[leaf] = value
        return emulator.efficiency(population=traced)

    value, gradient = jax.jit(jax.value_and_grad(efficiency))(jnp.array(numbers, dtype=float))
    answer = o3.efficiency(population=population, gradient=True)
    assert float(value) == pytest.approx(answer.efficiency, rel=1e-5)
    for path, automatic in zip(paths, gradient.tolist(), strict=True):
        assert walk(answer.gradient, path) == pytest.approx(automatic, rel=0.02, abs=1e-7 * answer.efficiency), path


def walk(tree, path):
    for step in path:
        tree = tree[step]
    return tree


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
