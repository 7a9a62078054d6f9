"""Sums of runs, thresholds, and the model's own error."""

import json
import shutil

import httpx
import numpy as np
import pytest
from scipy import stats

from gwpdet import AssumptionWarning, Emulator, InvalidInputError, LimitError, UnknownModelError
from gwpdet.integrations.gwpopulation import SelectionFunction
from gwpdet.populations.reference import FIDUCIAL
from gwpdet.selection.costs import Limits
from populations.cases import GWTC3
from support import MODELS, ONE, ROOT, RUNS, codes, gwpdet, random_binaries

YEARS = {"o1": 0.35501, "o2": 0.73443, "o3": 0.911019, "o4a": 0.64898}
RATE = {"value": 28, "redshift": 0.2}


def pair(m1, m2, z_max=3):
    mass = {"model": "log_normal", "m1": m1, "m2": m2, "sigma": 0}
    return {"mass": mass, "redshift": {"model": "power_law", "kappa": 0, "z_max": z_max}}


def test_a_sums_probability_is_the_mean_by_time(backend):
    binaries = random_binaries(50, angles=())
    mean = np.average([backend.predict(binaries, model=name) for name in YEARS], axis=0, weights=list(YEARS.values()))
    for name in ("gwtc4", "gwtc3+o4a", "o4a o3 o2 o1"):
        assert backend.predict(binaries, model=name) == pytest.approx(mean, rel=1e-6)
    card = backend.card("gwtc3+o4a")
    assert (card.runs, card.observing_time_yr) == (list(YEARS), pytest.approx(sum(YEARS.values())))
    assert {"gwtc3", "gwtc4", "gwtc5", *MODELS} == {card.name for card in backend.models()}


def test_a_plus_in_a_query_or_a_path(server):
    answer = server.post("/pdet?model=o3+o4a", {"binaries": ONE}).json()
    assert answer["model"].pop("gwpdet_version")
    assert answer["model"].items() <= httpx.get(f"{server.url}/models/o3+o4a").json().items()


def test_counts_add_up_and_each_part_is_as_if_alone(backend):
    whole = backend.efficiency(hyperparameters=FIDUCIAL, rate=RATE, model="gwtc4")
    parts = whole.by_run.values()
    for name in ("sensitive_vt", "expected_detections"):
        assert whole[name] == pytest.approx(sum(part[name] for part in parts))
    draws = [backend.efficiency(hyperparameters=FIDUCIAL, model="gwtc4", model_draw=k).efficiency for k in range(1, 33)]
    assert whole.model_error == pytest.approx(np.std(draws) / whole.efficiency, rel=0.1)
    for name, part in whole.by_run.items():
        alone = backend.efficiency(hyperparameters=FIDUCIAL, rate=RATE, model=name)
        assert abs(part.efficiency - alone.efficiency) < 4 * np.hypot(part.error, alone.error)
        assert part.model_error == pytest.approx(alone.model_error, rel=0.2)
        assert "by_run" not in alone


def test_detections_name_their_run(backend):
    mock = backend.detections(hyperparameters=FIDUCIAL, n_detections=8000, model="gwtc4")
    volumes = [
        part.sensitive_vt for part in backend.efficiency(hyperparameters=FIDUCIAL, model="gwtc4").by_run.values()
    ]
    counts = [mock.run.count(name) for name in YEARS]
    assert stats.chisquare(counts, 8000 * np.array(volumes) / sum(volumes)).pvalue > 1e-3
    alone = backend.detections(hyperparameters=FIDUCIAL, n_detections=2000, model="o2").binaries
    assert stats.ks_2samp(mock.binaries.redshift[np.array(mock.run) == "o2"], alone.redshift).pvalue > 1e-3


def test_a_binary_is_in_a_sums_domain_if_it_is_in_every_runs(o3):
    far = ONE | {"redshift": 4}
    assert [o3.evaluate(far, model=name).in_domain[0] for name in ("o5", "o5+o3")] == [True, False]


def test_a_sum_counts_once_a_run_against_the_limits():
    emulator = Emulator(limits=Limits(evaluations=3))
    emulator.predict(ONE, model="gwtc3")
    with pytest.raises(LimitError, match="needs 4 network"):
        emulator.predict(ONE, model="gwtc4")


def test_a_users_model_that_hides_a_run_is_noted(tmp_path):
    shutil.copytree(ROOT / "model_store/o4b", tmp_path / "o3")
    assert "run_replaced" in codes(Emulator("gwtc3", model_store=tmp_path).evaluate(ONE))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"model": "o3+o6"}, "no model is named 'o6'.*'o4a'.*'gwtc4'"),
        ({"model": "gwtc3+o3"}, "o3 twice, as gwtc3 is o1.o2.o3"),
        ({"model": "o3+"}, "joined by"),
        ({"model": "o1", "far_threshold": 0.1}, "far_threshold: no run of o1.*snr_threshold of 8 to 12"),
        ({"model": "o3+o4a", "snr_threshold": 9}, "snr_threshold: no run.*far_threshold of 0.01 to 10"),
        ({"far_threshold": 100}, "from 0.01 to 10 per year"),
        ({"model": "o5", "snr_threshold": 13}, "8 to 12"),
        ({"model": "et", "snr_threshold": 7}, "from 8 to 100"),
        ({"model": "et+o5", "snr_threshold": 20}, "o5.*8 to 12"),
        ({"model_draw": 0}, "from 1 to 32"),
        ({"model_draw": True}, "from 1 to 32"),
    ],
)
def test_a_refusal_names_the_cause_and_what_is_valid(backend, options, words):
    with pytest.raises(UnknownModelError if "o6" in words else InvalidInputError, match=words):
        backend.predict(ONE, **options)


@pytest.mark.parametrize("name", ["o1", "o2"])
def test_a_cut_on_optimal_snr_is_a_factor_on_distance(backend, name):
    binaries = {"mass_1_detector": [1.5, 12, 60], "mass_2_detector": [1.3, 9, 40]}
    distance = np.array([0.05, 0.3, 1.2])
    stricter = backend.predict(binaries | {"luminosity_distance_gpc": distance}, model=name, snr_threshold=12)
    assert stricter == pytest.approx(
        backend.predict(binaries | {"luminosity_distance_gpc": 1.2 * distance}, model=name), rel=1e-4
    )


@pytest.mark.parametrize("name", MODELS)
def test_a_looser_threshold_never_finds_less(o3, name):
    span, binaries = o3.card(name).threshold_range, random_binaries(300, angles=())
    values = np.geomspace(span.lowest, span.highest, 9)[:: 1 if span.option == "far_threshold" else -1]
    p = np.array([o3.predict(binaries, model=name, **{span.option: round(value, 9)}) for value in values])
    assert np.diff(p, axis=0).min() >= -3e-7
    assert p[-1].sum() > 1.1 * p[0].sum()
    assert np.array_equal(o3.predict(binaries, model=name, **{span.option: span.own}), o3.predict(binaries, model=name))


def test_in_a_sum_each_run_takes_its_own_kind_of_threshold(backend):
    plain, strict = (
        backend.efficiency(hyperparameters=FIDUCIAL, model="gwtc3", far_threshold=far) for far in (None, 0.01)
    )
    assert strict.by_run.o1 == plain.by_run.o1 | {"model_error": pytest.approx(plain.by_run.o1.model_error, rel=0.2)}
    assert strict.by_run.o3.efficiency < 0.85 * plain.by_run.o3.efficiency
    assert ("threshold_kept" in codes(strict), strict.model.far_threshold) == (True, 0.01)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("masses", [(1.4, 1.3), (30, 25), (250, 200)])
def test_one_binarys_scatter_over_draws_is_its_model_error(o3, name, masses):
    binary = dict(zip(("mass_1_source", "mass_2_source"), masses, strict=True))
    best = o3.sensitive_vt(binary, model=name)
    draws = [o3.sensitive_vt(binary, model=name, model_draw=draw).sensitive_vt[0] for draw in range(1, 33)]
    scatter = np.std(np.log(draws))
    assert best.model_error[0] == pytest.approx(scatter, rel=0.15)
    population = pair(*masses, z_max=o3.card(name).domain.redshift_max)
    assert o3.efficiency(population=population, model=name).model_error == pytest.approx(scatter, rel=0.15)


@pytest.mark.parametrize(
    ("name", "binary"),
    [
        ("o5", {"mass_1_source": 95, "mass_2_source": 11, "a_1": 0.9, "a_2": 0.9, "cos_tilt_1": -0.7, "cos_tilt_2": 0}),
        ("o3", {"mass_1_source": 250, "mass_2_source": 1.4, "a_1": 0.9, "cos_tilt_1": -1}),
    ],
)
def test_so_it_is_where_a_heavy_binary_spins_against_its_orbit(o3, name, binary):
    best = o3.sensitive_vt(binary, model=name)
    draws = [o3.sensitive_vt(binary, model=name, model_draw=draw).sensitive_vt[0] for draw in range(1, 33)]
    assert best.model_error[0] == pytest.approx(np.std(np.log(draws)), rel=0.15)


@pytest.mark.parametrize("name", ["o3", "o5", "et"])
def test_anywhere_in_the_domain_a_volumes_error_is_near_its_scatter(o3, name):
    rng, domain = np.random.default_rng(0), o3.card(name).domain
    mass_1 = domain.mass_min * (domain.mass_max / domain.mass_min) ** rng.random(300)
    mass_2 = np.maximum(mass_1 * 0.01 ** rng.random(300), domain.mass_min)
    binaries = random_binaries(300, angles=("cos_tilt_1", "cos_tilt_2"))
    binaries |= {"mass_1_source": mass_1, "mass_2_source": mass_2}
    best = o3.sensitive_vt(binaries, model=name)
    draws = [o3.sensitive_vt(binaries, model=name, model_draw=draw).sensitive_vt for draw in range(1, 33)]
    assert best.model_error == pytest.approx(np.std(np.log(draws), axis=0), rel=0.3)


def test_the_error_is_3_percent_for_o4_and_grows_where_only_simulation_speaks(o3):
    grid = np.geomspace(1, 300, 40)
    for name in ("o4a", "o4b"):
        assert o3.sensitive_vt({"mass_1_source": grid, "mass_2_source": grid}, model=name).model_error.min() >= 0.03
    for name in RUNS[:-1]:
        checked, heavy, unequal = o3.sensitive_vt(
            {"mass_1_source": [30, 300, 120], "mass_2_source": [25, 300, 2]}, model=name
        ).model_error
        assert min(heavy, unequal) > 1.5 * checked
    heavy = {"mass_1_source": 100, "mass_2_source": 90}
    assert o3.sensitive_vt(heavy, far_threshold=0.01).model_error > 1.5 * o3.sensitive_vt(heavy).model_error


def test_one_population_has_one_error_on_every_route(o3):
    mass_1 = 5 * 16 ** ((np.arange(200) + 0.5) / 200)
    rows = {"mass_1_source": mass_1, "mass_2_source": 0.8 * mass_1, "weight": mass_1**-1.35}
    total = o3.sensitive_vt(rows)
    draws = [o3.sensitive_vt(rows, model_draw=draw).total for draw in range(1, 33)]
    assert total.total_model_error == pytest.approx(np.std(draws) / total.total, rel=0.1)
    whole = o3.efficiency(hyperparameters=FIDUCIAL, bins={"mass_1_source": [1, 300]})
    draws = [o3.efficiency(hyperparameters=FIDUCIAL, model_draw=draw).efficiency for draw in range(1, 33)]
    scatter = np.std(draws) / whole.efficiency
    assert whole.model_error == pytest.approx(scatter, rel=0.15)
    assert whole.binned.model_error == pytest.approx([scatter], rel=0.15)


@pytest.mark.parametrize("name", ["o3", "o4a", "o4b", "gwtc5"])
def test_the_error_never_shrinks_on_leaving_the_evidence_and_is_null_far_outside(o3, name):
    for last_checked, beyond in ((100, np.geomspace(150, 600, 12)), (1.2, np.geomspace(1.05, 0.98, 8))):
        masses = np.append(last_checked, beyond)
        errors = o3.sensitive_vt({"mass_1_source": masses, "mass_2_source": masses}, model=name).model_error
        assert errors[1:].min() >= errors[0]
    far = np.array([700, 3000, 1e5])
    assert np.isnan(o3.sensitive_vt({"mass_1_source": far, "mass_2_source": far}, model=name).model_error).all()
    assert o3.efficiency(population=pair(3000, 3000), model=name).model_error is None
    for weight, has_error in ((1, True), (1e9, False)):  # of a row far outside, which is seen only nearby
        rows = {"mass_1_source": [30, 900], "mass_2_source": [30, 900], "weight": [1, weight]}
        assert (o3.sensitive_vt(rows, model=name).total_model_error is not None) == has_error


def test_simulation_only(backend):
    light, heavy = {"mass_1_source": 1.4, "mass_2_source": 1.3}, {"mass_1_source": 280, "mass_2_source": 250}
    for change, name, noted in (
        ({}, "gwtc5", False),
        (light, "o3", False),
        (light, "gwtc3", True),
        (heavy, "o3", True),
    ):
        assert ("simulation_only" in codes(backend.evaluate(ONE | change, model=name))) == noted
    for population, name, noted in (
        (pair(30, 25), "gwtc4", False),
        (pair(280, 250), "o3", True),
        (pair(30, 25), "o5", True),
    ):
        assert ("simulation_only" in codes(backend.efficiency(population=population, model=name))) == noted


@pytest.mark.parametrize(
    ("name", "masses"), [("o3", (1.4, 1.4)), ("o3", (40, 30)), ("gwtc4", (10, 8)), ("o5", (30, 25))]
)
def test_z_max_truncates(o3, name, masses):
    whole = o3.efficiency(population=pair(*masses, 8), model=name).sensitive_vt
    seen = set()
    for z_max in np.geomspace(0.03, 6, 24):
        answer = o3.efficiency(population=pair(*masses, z_max), model=name)
        if not 0.003 < (lost := 1 - answer.sensitive_vt / whole) < 0.03:
            seen.add(lost > 0.01)
            assert ("z_max_truncates" in codes(answer)) == (lost > 0.01), z_max
    assert seen == {True, False}


def test_gwpopulations_selection_function_takes_the_options(backend):
    from gwpopulation.models import mass, redshift

    options, parameters = {"model": "o2+o3", "model_draw": 3, "n_samples": 2**13}, GWTC3 | {"lamb": 2.7}
    options |= {"density": [mass.SinglePeakSmoothedMassDistribution(), redshift.PowerLawRedshift()], "at": parameters}
    with pytest.warns(AssumptionWarning, match="threshold_kept"):
        selection = SelectionFunction(backend, **options, far_threshold=0.25)
    (efficiency, _), answer = selection(parameters), selection.answer(parameters)
    assert answer.efficiency == pytest.approx(efficiency, rel=0.01)
    assert (list(answer.by_run), answer.model.model_draw) == (["o2", "o3"], 3)
    assert efficiency < 0.98 * SelectionFunction(backend, **options)(parameters)[0]


def test_the_command_takes_the_options(o3, tmp_path):
    options = {"model": "gwtc4", "far_threshold": 0.25, "snr_threshold": 9, "model_draw": 3}
    flags = [word for name, value in options.items() for word in (f"--{name.replace('_', '-')}", value)]
    (tmp_path / "p.json").write_text(json.dumps(pair(30, 25)))
    printed = json.loads(gwpdet("efficiency", tmp_path / "p.json", *flags).stdout)
    assert printed == o3.efficiency(population=pair(30, 25), **options)
    header, *rows = gwpdet("detections", tmp_path / "p.json", "-n", 300, *flags).stdout.splitlines()
    assert (header.endswith(",run"), {row.rpartition(",")[2] for row in rows}) == (True, set(YEARS))
    table = gwpdet("predict", "-", "--sensitive-vt", *flags, stdin="mass_1_source,mass_2_source,z\n30,25,0.4\n")
    row = dict(zip(*(line.split(",") for line in table.stdout.splitlines()), strict=True))
    assert float(row["pdet"]) == pytest.approx(o3.predict(ONE, **options)[0])
    assert float(row["model_error"]) == pytest.approx(o3.sensitive_vt(ONE, **options).model_error[0])


def test_a_sum_reaches_the_redshift_of_its_deepest_run(o3):
    mixed = o3.store.get("o3+o5")
    assert (mixed.domain.redshift_max, mixed.farthest_redshift) == (3, 8)
    assert o3.store.get("o3").farthest_redshift == 3
