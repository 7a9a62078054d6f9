"""Each derivative against a difference of ξ itself, on other and far more points."""

from functools import cache

import numpy as np
import pytest

from gwpdet import Emulator, InvalidInputError
from gwpdet.populations.population import Population
from gwpdet.populations.reference import REFERENCE_POPULATIONS
from populations.cases import BASE, GWTC3, GWTC4, POPULATIONS
from support import codes, walk

O3 = Emulator()
UNIVERSE = {"H0": 68.0, "Om0": 0.3, "w0": -1.0, "Xi0": 1.3, "n": 2.0}
PEAK, TWO_PEAKS = {"model": "gwtc3_power_law_peak", **GWTC3}, {"model": "gwtc4_broken_power_law_two_peaks", **GWTC4}
EDGES = {
    "no_peak": ({"mass": PEAK | {"lam": 0}}, ["lam"]),
    "all_peak": ({"mass": PEAK | {"lam": 1}}, ["lam", "mpp"]),
    "sharp_edges": ({"mass": PEAK | {"delta_m": 0, "mmax": 50}}, ["delta_m", "mmin", "mmax"]),
    "two_peaks_alone": ({"mass": TWO_PEAKS | {"lam_0": 0, "lam_1": 0.9}}, ["lam_0", "lam_1"]),
    "equal_limits": ({"mass": BASE["mass"] | {"m2_min": 5}}, ["m1_min", "m2_min"]),
    "one_binary": ({"mass": {"model": "log_normal", "m1": 30, "m2": 20, "sigma": 0}}, ["m1", "m2", "sigma"]),
    "extreme_spins": ({"spin": {"model": "uniform", "a1_max": 1, "a2_max": 0}}, ["a1_max", "a2_max"]),
    "all_aligned": ({"tilt": {"model": "gwtc3_mixture", "xi_spin": 1, "sigma_spin": 0.1}}, ["xi_spin", "sigma_spin"]),
    "near_cut": ({"redshift": BASE["redshift"] | {"z_max": 0.2}}, ["z_max"]),
}


def difference(request, path, value, samples):
    """Second order, one-sided at an edge. Its error is from another seed and another step."""

    @cache
    def xi(step, seed):
        if path[0] == "cosmology":
            moved = {"cosmology": request["cosmology"] | {path[1]: value + step}}
        else:
            population = Population.parse(request["population"]).with_value(path, value + step)
            moved = {"population": population.model_dump(exclude_none=True, include=set(request["population"]))}
        return O3.efficiency(**request | moved, n_samples=samples, seed=seed).efficiency

    def slope(step, seed):
        for near, far in ((step, -step), (step, 2 * step), (-step, -2 * step)):
            try:
                one, two = ((xi(s, seed) - xi(0, seed)) / s for s in (near, far))
            except InvalidInputError:
                continue
            return (one * far - two * near) / (far - near)
        raise AssertionError(path)

    step = 0.006 * max(abs(value), 0.5)
    first, second = slope(step, 1), slope(step / 2, 2)
    return (first + second) / 2, abs(first - second) / 2


def assert_within_its_errors(request, wanted=None, samples=2**16):
    answer = O3.efficiency(**request, gradient=True)
    numbers = list(Population.parse(request["population"]).differentiable_numbers())
    numbers += [(("cosmology", name), value) for name, value in request.get("cosmology", {}).items()]
    numbers = [(path, value) for path, value in numbers if not wanted or wanted(path)]
    assert numbers
    for path, value in numbers:
        slope, error = walk(answer.gradient, path), walk(answer.gradient_error, path)
        expected, noise = difference(request, path, value, samples)
        if abs(slope - expected) > 4 * np.hypot(error, noise):  # two noisy differences can be close by chance
            expected, noise = difference(request, path, value, 16 * samples)
        assert abs(slope - expected) <= 4 * np.hypot(error, noise) + 1e-6 * answer.efficiency, (path, slope, error)
        matters = abs(expected) * max(abs(value), 0.1) > 0.01 * answer.efficiency
        if matters and path[0] in ("mass", "redshift", "cosmology"):
            assert error <= 0.02 * abs(expected), path


@pytest.mark.parametrize("case", EDGES)
@pytest.mark.slow
def test_at_edges(case):
    parts, names = EDGES[case]
    assert_within_its_errors({"population": BASE | parts}, lambda path: path[0] in parts and path[1] in names)


@pytest.mark.parametrize("part", ["mass", "spin", "tilt", "redshift", "cosmology"])
@pytest.mark.slow
def test_gwtc4s_population(part):
    request = {"population": REFERENCE_POPULATIONS["gwtc4_bbh"], "cosmology": UNIVERSE}
    assert_within_its_errors(request, lambda path: path[0] == part)


@pytest.mark.slow
@pytest.mark.parametrize("name", POPULATIONS)
def test_every_number_of_every_model(name):
    population = POPULATIONS[name]
    own = [part for part in population if name == "base" or population[part] != BASE[part]]
    if name in ("zero", "aligned"):  # they have no numbers of their own
        own = ["redshift"]
    # No request may start a table just above z = 0, so that derivative is checked against JAX's, in test_jax.py.
    assert_within_its_errors({"population": population}, lambda path: path[0] in own and path != ("redshift", "z", 0))


@pytest.mark.slow
def test_seeds_agree_on_the_depth_of_a_gap():
    """With the second seed, no point crosses the gap in the first try."""
    one, two = (O3.efficiency(population=POPULATIONS["dip_break"], gradient=True, seed=seed) for seed in (0, 1))
    gap = abs(one.gradient.mass.A - two.gradient.mass.A)
    assert gap <= 4 * np.hypot(one.gradient_error.mass.A, two.gradient_error.mass.A)


def test_the_stated_errors_are_the_scatter_over_seeds():
    answers = [O3.efficiency(population="gwtc3_bbh", gradient=True, seed=seed, n_samples=1024) for seed in range(16)]
    for path in (("spin", "alpha_chi"), ("spin", "amax"), ("mass", "sigpp"), ("mass", "mmax"), ("tilt", "xi_spin")):
        slopes, errors = ([walk(answer[key], path) for answer in answers] for key in ("gradient", "gradient_error"))
        sampling = np.sqrt(np.square(errors) - np.square(0.002 * np.array(slopes)))  # the rest is for the step's bias
        assert 0.5 < np.mean(sampling) / np.std(slopes, ddof=1) < 2, path
    assert "gradient_uncertain" in codes(answers[0])
