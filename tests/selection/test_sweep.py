"""Each model across its ranges and to their edges: ξ, its error and its gradient, against quadrature."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from gwpdet import InvalidInputError
from gwpdet.cosmology import cosmology_for
from gwpdet.populations.population import Population
from gwpdet.populations.reference import FIDUCIAL
from gwpdet.schema import field_bounds
from populations.cases import GWTC3, GWTC4, POPULATIONS, POWER_LAW
from populations.integrals import mass_integral, redshift_rule
from support import codes, network_pdet, walk

RATE = {"model": "power_law", "kappa": 2.7}
PAIR = {"model": "log_normal", "m1": 30, "m2": 20, "sigma": 0}
PEAK = {"model": "gwtc3_power_law_peak", **GWTC3}
CASES = {
    "mass": ["base", "joint", "paper_mass", "gwtc3", "gwtc4", "log_normal", "tabulated_mass", "broken", "dip_break"],
    "spin": ["base", "truncated_normal", "beta", "chi_p"],
    "tilt": ["normal_tilt", "gwtc3_tilt", "power_tilt"],
    "redshift": ["base", "madau_dickinson", "tabulated_redshift"],
}


def by_masses(mass, z_max=1.9):
    nodes = Population.parse({"mass": mass, "redshift": RATE}).mass
    low, high = nodes.ranges()["mass_1_source"]
    # Split at every number that could be a step or a narrow peak.
    marks = (
        [v for v in mass.values() if isinstance(v, float | int)] + mass.get("m1", []) * (mass["model"] == "tabulated")
        if mass["model"] != "log_normal"
        else []
    )
    edges = np.unique(np.clip([low, high, 60, 100, *marks], low, high))
    detected, mergers = mass_integral(mass, z_max, edges, 500)
    return detected.sum() / mergers.sum()


def by_redshifts(o3, redshift):
    model = Population.parse({"mass": PAIR, "redshift": redshift}).redshift
    z = model.z_max * ((np.arange(4000) + 0.5) / 4000) ** 3
    nodes, mergers = redshift_rule(model.z_max, np.zeros_like)
    _, weights = np.polynomial.legendre.leggauss(96)
    density = np.exp(
        np.interp(np.log(z), np.log(nodes), np.log(mergers / weights))
        + model.log_rate(np, z)
        - model.log_rate(np, z).max()
    )
    return np.average(o3.predict({"mass_1_source": 30, "mass_2_source": 20, "redshift": z}), weights=density)


def by_spins(o3, population):
    """Even points over all spins, weighted by their density. Every binary is at one redshift's worth of mergers."""
    from gwpdet.binaries.table import Binaries

    a_1, a_2, cos_1, cos_2, u = stats.qmc.Sobol(5, rng=0).random(2**17).T
    spin = population["spin"]
    limits = [spin.get(f"a{n}_max", spin.get("amax", 1)) for n in (1, 2)]
    spins = {"a_1": limits[0] * a_1, "a_2": limits[1] * a_2, "cos_tilt_1": 2 * cos_1 - 1, "cos_tilt_2": 2 * cos_2 - 1}
    z, mergers = redshift_rule(0.6, lambda z: 2.7 * np.log1p(z))
    z = np.interp(u, (np.cumsum(mergers) - mergers / 2) / mergers.sum(), z)
    ones = np.ones_like(u)
    context = {"mass_1_source": 30 * ones, "mass_ratio": ones * 2 / 3, "redshift": z}
    density = np.exp(
        Population.parse(population).spins.joint_log_density(np, Binaries(30 * ones, 20 * ones, z, z, **spins), context)
    )
    variables = Population.parse(population).build(np, cosmology_for("Planck15")).variables
    volume = np.prod([limit for n, limit in zip((1, 2), limits, strict=True) if f"a_{n}" in variables])
    density = density * volume * (1 if "cos_tilt_1" in variables else 1 / 4)
    terms = (
        (4 * density * o3.predict(spins | {"mass_1_source": 30, "mass_2_source": 20, "redshift": z}))
        .reshape(16, -1)
        .mean(axis=1)
    )
    return terms.mean(), terms.std() / 4


def strained(part, model, rng):
    """A valid model with up to three numbers moved: to the end of a bounded range, or by a large factor."""
    start = getattr(Population.parse({"mass": PAIR, "redshift": RATE} | {part: model}), part)
    numbers = list(start.differentiable_numbers())
    while True:
        moved = start
        for place in rng.permutation(len(numbers))[:3]:
            path, value = numbers[place]
            low, high = field_bounds(type(start), path[0])
            if high - low <= 2:
                value = rng.choice([low, high, rng.uniform(low, high)])
            else:
                value = (
                    value + rng.normal(0, 3 if abs(value) > 1 else 0.5)
                    if low < 0
                    else value * np.exp(rng.uniform(-1.5, 1.2))
                )
            moved = moved.with_value(path, float(value))
        try:
            Population.parse({"mass": PAIR, "redshift": RATE} | {part: (given := moved.model_dump(exclude_none=True))})
        except InvalidInputError:
            continue
        return given


def finite_difference(o3, population, path):
    """Of ξ itself, from far more samples. None if two steps disagree, so that it is no yardstick."""
    start = Population.parse(population)
    value = dict(start.differentiable_numbers())[path]

    @cache
    def xi(step):
        moved = start.with_value(path, value + step).model_dump(
            exclude_none=True, exclude=None if "tilt" in population else {"tilt"}
        )
        return o3.efficiency(population=moved, n_samples=2**16).efficiency

    slopes = []
    for step in (
        0.02 * max(abs(value), 0.5 if value == 0 else 0.05),
        0.005 * max(abs(value), 0.5 if value == 0 else 0.05),
    ):
        for near, far in ((step, -step), (step, 2 * step), (-step, -2 * step)):
            try:
                one, two = ((xi(s) - xi(0)) / s for s in (near, far))
            except InvalidInputError:
                continue
            slopes.append((one * far - two * near) / (far - near))
            break
    return slopes[0] if len(slopes) == 2 and slopes[0] == pytest.approx(slopes[1], rel=0.007) else None


@pytest.mark.parametrize("part", CASES)
@pytest.mark.slow
def test_a_sweep(o3, part):
    rng, ratios, excused, compared = np.random.default_rng(0), [], [], 0
    for name in CASES[part] * (2 if part == "mass" else 4):
        model = strained(part, POPULATIONS[name][part], rng)
        population = {"mass": PAIR, "redshift": RATE | {"z_max": 1.9 if part == "mass" else 0.6}}
        population |= ({"spin": {"model": "uniform"}} if part == "tilt" else {}) | {part: model}
        answer = o3.efficiency(population=population, gradient=True)
        excused.append("few_effective_samples" in codes(answer))
        if excused[-1]:
            continue
        if model.get("sigma") == 0:
            z, mergers = redshift_rule(1.9, lambda z: 2.7 * np.log1p(z))
            one = {"mass_1_source": model["m1"], "mass_2_source": model["m2"], "redshift": z}
            exact, noise = np.average(o3.predict(one), weights=mergers), 0
        elif part in ("mass", "redshift"):
            exact, noise = by_masses(model) if part == "mass" else by_redshifts(o3, model), 0
        else:
            exact, noise = by_spins(o3, population)
        assert abs(answer.efficiency - exact) <= max(0.005 * exact, 4 * np.hypot(answer.error, noise)), model
        others = [o3.efficiency(population=population, seed=seed) for seed in range(1, 25)]
        if answer.error > 1e-6 * answer.efficiency:
            ratios.append(
                np.sqrt(np.mean([a.error**2 for a in others])) / np.std([a.efficiency for a in others], ddof=1)
            )

        numbers = [
            (path, value) for path, value in Population.parse(population).differentiable_numbers() if path[0] == part
        ]
        notable = [
            p for p, x in numbers if abs(walk(answer.gradient, p)) * max(abs(x), 0.1) > 0.006 * answer.efficiency
        ]
        flagged = "".join(note.message for note in answer.notes if note.code == "gradient_uncertain")
        for path in (notable[place] for place in rng.permutation(len(notable))[:2]):
            if (slope := finite_difference(o3, population, path)) is not None:
                compared += 1
                ours, error = walk(answer.gradient, path), walk(answer.gradient_error, path)
                assert abs(ours - slope) <= 4 * error + 0.007 * abs(slope), (path, model)
                assert ours == pytest.approx(slope, rel=0.02) or ".".join(map(str, path)) in flagged, (path, model)
                assert error <= 0.02 * abs(slope) or part in ("spin", "tilt"), (path, model)
    assert 0.5 < min(ratios) <= max(ratios) < 2
    assert sum(excused) <= max(0.05 * len(excused), 1)
    assert compared >= len(excused) / 2


def test_gwtc4s_peaks_are_cut_only_below(o3):
    mass = {"model": "gwtc4_broken_power_law_two_peaks", **GWTC4, "mpp_2": 55, "sigpp_2": 10, "mmax": 60}
    answer = o3.efficiency(population={"mass": mass, "redshift": RATE}, mass_1_bins=[1, 60, 75, 200])
    shares = answer.mass_1_shares.population
    assert shares[2] / shares[1] == pytest.approx(stats.norm.sf(2) / (stats.norm.sf(0.5) - stats.norm.sf(2)), rel=2e-3)
    assert answer.efficiency == pytest.approx(by_masses(mass), rel=0.005)


def test_a_normal_far_outside_its_range_piles_up_at_the_edge(o3):
    def xi(mass, **rest):
        return o3.efficiency(population={"mass": mass, "redshift": RATE | {"z_max": 0.5}} | rest).efficiency

    sharp, lightest = PEAK | {"delta_m": 0}, PAIR | {"m1": 5.1, "m2": 5.1}
    expected = (xi(sharp | {"lam": 0}) + xi(lightest)) / 2
    assert xi(sharp | {"mpp": 4, "sigpp": 0.01, "lam": 0.5}) == pytest.approx(expected, rel=0.003)
    spin, tilt = {"model": "truncated_normal", "sigma_chi": 0.01}, {"model": "isotropic_plus_normal", "f_iso": 0.0}
    fastest = xi(PAIR, spin=spin | {"mu_chi": 1, "sigma_chi": 0}, tilt={"model": "aligned"})
    assert xi(PAIR, spin=spin | {"mu_chi": 3}, tilt=tilt | {"mu_u": 4, "sigma_u": 0.01}) == pytest.approx(
        fastest, rel=0.003
    )


def test_a_peak_above_100(o3):
    mass = PEAK | {"mpp": 110, "mmax": 150}
    assert "peak_truncated" in codes(o3.efficiency(population={"mass": mass, "redshift": RATE}))
    moved = mass | {"gaussian_mass_maximum": 200}
    assert o3.efficiency(population={"mass": moved, "redshift": RATE}).efficiency == pytest.approx(
        by_masses(moved), rel=0.005
    )


def test_a_wide_log_normal_nearby(o3):
    rng = np.random.default_rng(0)
    masses = {f"mass_{n}_source": m * np.exp(1.5 * rng.normal(size=400_000)) for n, m in ((1, 30), (2, 20))}
    plain = network_pdet(o3, *masses.values(), 0.01 * rng.random(400_000) ** (1 / 3)).mean()
    answer = o3.efficiency(population={"mass": PAIR | {"sigma": 1.5}, "redshift": RATE | {"z_max": 0.01}})
    assert (answer.efficiency, answer.error < 0.002) == (pytest.approx(plain, rel=0.003), True)


@pytest.mark.parametrize(
    ("change", "name", "step"),
    [({"mmax": 100}, "mmax", 0.5), ({"sigpp": 0.01}, "mpp", 0.5), ({"lam": 0}, "lam", 0.002)],
)
def test_gradients_at_edges_and_steps(o3, change, name, step):
    mass = PEAK | change
    gradient = o3.efficiency(population={"mass": mass, "redshift": RATE}, gradient=True).gradient.mass[name]
    values = [
        o3.efficiency(
            population={"mass": mass | {name: mass[name] + n * step}, "redshift": RATE}, n_samples=2**19
        ).efficiency
        for n in range(3)
    ]
    assert gradient == pytest.approx((4 * values[1] - values[2] - 3 * values[0]) / (2 * step), rel=0.02)


def test_the_gradient_with_no_isotropic_spins(o3):
    narrow = FIDUCIAL | {"f_iso": 0, "sigma_u": 0.15}
    values = [o3.efficiency(hyperparameters=narrow | {"f_iso": f}, n_samples=2**17).efficiency for f in (0, 0.5, 1)]
    exact = 4 * values[1] - values[2] - 3 * values[0]  # ξ is a quadratic in f_iso
    assert o3.efficiency(hyperparameters=narrow, gradient=True).gradient.f_iso == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize(
    ("mass", "edges"),
    [
        (POWER_LAW | {"alpha": -3.4, "m1_max": 300, "m2_min": 5}, [5, 50, 100, 150, 200, 250, 300]),
        (PEAK, [5.1, 6.5, 8, 10, 20, 87]),
    ],
)
def test_every_mass_bin_is_known_to_1_percent(o3, mass, edges):
    answer = o3.efficiency(population={"mass": mass, "redshift": RATE}, mass_1_bins=edges)
    shares = answer.mass_1_shares
    assert np.multiply(shares.detected, answer.efficiency) == pytest.approx(
        mass_integral(mass, 1.9, edges)[0], rel=0.01
    )
    assert max(np.divide(shares.detected_error, shares.detected)) < 0.005


def test_each_of_200_mass_bins_is_right_to_1_percent_and_states_its_error(o3):
    edges = np.geomspace(4, 120, 201)
    detected = mass_integral(PEAK, 1.9, np.union1d(edges, PEAK["mmax"]), rows=12)[0]
    above_the_step = np.searchsorted(edges, PEAK["mmax"])
    detected[above_the_step - 1] += detected[above_the_step]
    expected = np.delete(detected, above_the_step) / detected.sum()
    matters = expected > 1e-3
    assert matters.sum() > 100

    scores = []
    for seed in range(5):
        answer = o3.efficiency(population={"mass": PEAK, "redshift": RATE}, mass_1_bins=edges, seed=seed)
        shares, errors = np.array(answer.mass_1_shares.detected), np.array(answer.mass_1_shares.detected_error)
        assert shares[matters] == pytest.approx(expected[matters], rel=0.01)
        assert not shares[(edges[1:] < PEAK["mmin"]) | (edges[:-1] > 100)].any()
        assert abs(shares.sum() - 1) < 3 * errors.sum()
        scores.append((shares - expected)[matters] / errors[matters])
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.6


def test_mass_bins_follow_a_part_that_their_neighbours_lack(o3):
    """One bin has a pair of fixed masses besides, and the first lies deep in the taper."""
    smooth = {"mass": PEAK, "redshift": RATE}
    pair = {"mass": PAIR, "redshift": RATE, "spin": {"model": "uniform"}}
    edges = np.linspace(5.1, 45.1, 201)
    mixture = {"mixture": [smooth | {"weight": 1}, pair | {"weight": 0.01}]}
    answer = o3.efficiency(population=mixture, mass_1_bins=edges)
    for number in (0, 1, 123, 124, 125):
        cell = o3.efficiency(population=mixture, bins={"mass_1_source": edges[number : number + 2]}, seed=1).binned
        share = answer.mass_1_shares.detected[number]
        assert share == pytest.approx(cell.efficiency[0] / answer.efficiency, rel=0.01, abs=0)
