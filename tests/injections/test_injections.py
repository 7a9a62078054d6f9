"""Injections, reweighted to another population in each layout's own variables."""

import json
import pickle

import astropy.cosmology
import h5py
import numpy as np
import pytest

from gwpdet import AssumptionWarning, Client, Emulator, InvalidInputError, LimitError
from gwpdet.cosmology import cosmology_for
from gwpdet.populations.population import Population
from gwpdet.populations.reference import REFERENCE_POPULATIONS
from populations import functions
from populations.cases import BASE, GWTC3, POPULATIONS, POWER_LAW, from_gwpopulation
from support import ROOT, codes, gwpdet, listed, run, serving, unavailable

LAYOUTS = ("gwpopulation", "lvk_gwtc4", "lvk_o3", "icarogw", "gwcosmo", "chimera")
YEAR = 365.25 * 86400
UNIFORM = BASE | {"spin": {"model": "uniform"}}
_Z = np.geomspace(1e-5, 4, 4000)
_DISTANCE = astropy.cosmology.Planck15.luminosity_distance(_Z).value


def in_detector_frame(m1, m2, mpc, *spins):
    """The density per unit of detector-frame masses and of Mpc."""
    z = np.interp(mpc, _DISTANCE, _Z)
    slope = np.interp(z, _Z, np.gradient(_DISTANCE, _Z))
    return functions.base(m1 / (1 + z), m2 / (1 + z), z, *spins) / ((1 + z) ** 2 * slope)


def in_cartesian_spins(rows):
    sizes = [np.sqrt(sum(rows[f"spin{body}{axis}"] ** 2 for axis in "xyz")) for body in "12"]
    density = functions.base(rows["mass1_source"], rows["mass2_source"], rows["redshift"], *sizes)
    return density / (2 * np.pi * sizes[0] ** 2) / (2 * np.pi * sizes[1] ** 2)


def volumes(layout, path):
    """VT of BASE with its own spins, or of UNIFORM, by the name of that population."""
    with h5py.File(path) as file:
        node = file.get("injections", file)
        rows, about = file["events"][()] if "events" in file else {n: node[n][()] for n in node}, dict(node.attrs)
    if layout == "gwpopulation":
        f = rows["mass_1"] * functions.base(*(rows[n] for n in ("mass_1", "mass_2", "redshift", "a_1", "a_2")))
        return {"base": (f / rows["prior"]).sum() * rows["analysis_time"] / rows["total_generated"]}
    if layout == "lvk_gwtc4":
        (log_draw,) = (rows[name] for name in rows.dtype.names if name.startswith("lnpdraw"))
        total = (rows["weights"] * in_cartesian_spins(rows) / np.exp(log_draw)).sum()
        return {"base": total * about["total_analysis_time"] / YEAR / about["total_generated"]}
    if layout == "lvk_o3":
        total = (in_cartesian_spins(rows) / rows["sampling_pdf"]).sum()
        return {"base": total * about["analysis_time_s"] / YEAR / about["total_generated"]}
    if layout == "chimera":
        return {"uniform": chimeras(rows, np.exp(rows["log_p_draw_nospin"])) * about["Tobs"] / about["N_inj"]}
    if layout == "gwcosmo":
        return {"uniform": gwcosmos(rows)}
    place, each = [rows[name] for name in ("mass_1", "mass_2", "luminosity_distance")], rows["Tobs"] / rows["ntotal"]
    return {
        "base": (in_detector_frame(*place, rows["chi_1"], rows["chi_2"]) / rows["prior"]).sum() * each,
        "uniform": (in_detector_frame(*place) / rows["prior_no_spins"]).sum() * each,
    }


def chimeras(rows, prior):
    return (1000 * in_detector_frame(rows["m1det"], rows["m2det"], 1000 * rows["dL"]) / prior).sum()


def gwcosmos(rows):
    return (
        (in_detector_frame(rows["m1d"], rows["m2d"], rows["dl"]) / rows["pini"]).sum() * rows["Tobs"] / rows["ntotal"]
    )


@pytest.fixture(scope="module")
def expected(o3):
    populations = {"base": BASE, "uniform": UNIFORM}
    return {name: o3.efficiency(population=p, model="gwtc4").sensitive_vt for name, p in populations.items()}


@pytest.fixture(scope="module")
def broad(o3):
    return o3.injections(model="gwtc4")


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("flags", [[], ["gwtc3_bbh", "--broad-share", 0.5, "--angles"]], ids=["broad", "angles"])
def test_each_layout_reweights_to_another_population(expected, tmp_path, layout, flags):
    said = gwpdet("injections", *flags, "--model", "gwtc4", "--layout", layout, "-o", tmp_path / "a.h5").stderr
    for name, volume in volumes(layout, tmp_path / "a.h5").items():
        assert volume == pytest.approx(expected[name], rel=0.01)
    with h5py.File(tmp_path / "a.h5") as file:
        about = dict(file.attrs)
    assert (about["model"], about["cosmology"], about["seed"], about["layout"]) == ("gwtc4", "Planck15", 0, layout)
    assert about["model_version"] == Emulator().card("gwtc4").version
    assert all(about[name] for name in ("threshold", "units", "prior_variables"))
    assert json.loads(about["ranges"])["mass_1_source"] == pytest.approx([1, 300], abs=0.4)
    assert all(f"({note['code']})" in said for note in json.loads(about["notes"]))
    assert ("already_selected" in said) == (layout not in ("gwpopulation", "icarogw"))
    assert ("N_inj = 131072" in said) == (layout == "chimera")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "layout"),
    [
        *((code, layout) for code in ("gwpopulation_pipe", "gwkokab") for layout in ("lvk_gwtc4", "lvk_o3")),
        ("gwcosmo", "gwcosmo"),
        ("chimera", "chimera"),
    ],
)
def test_each_codes_own_reader_keeps_every_row_and_gives_our_volume(o3, broad, expected, tmp_path, code, layout):
    if not (python := ROOT / ".venv-readers" / code / "bin/python").exists():
        unavailable(f"needs {code} in an environment of its own: run `make readers`")
    gwpdet("injections", "--model", "gwtc4", "--layout", layout, "-o", tmp_path / "injections.h5")
    run(python, ROOT / "tests/readers/read.py", code, "injections.h5", "read.npz", cwd=tmp_path, XLA_FLAGS="")
    rows, each = dict(np.load(tmp_path / "read.npz")), broad.analysis_time / broad.total_generated
    if code == "gwcosmo":
        assert (len(rows["dl"]), gwcosmos(rows)) == (len(broad.prior), pytest.approx(expected["uniform"], rel=0.01))
    elif code == "chimera":
        volume = chimeras(rows, rows["p_draw"]) * each
        assert (len(rows["dL"]), volume) == (len(broad.prior), pytest.approx(expected["uniform"], rel=0.01))
    else:
        m1, per_unit = rows["mass_1"], rows["mass_1"] if code == "gwpopulation_pipe" else 1  # of q, or of m2
        f = per_unit * functions.base(m1, broad.binaries.mass_2_source, rows["redshift"], rows["a_1"], rows["a_2"])
        volume = (f / rows["prior"]).sum() * rows["analysis_time"] / rows["total_generated"]
        assert volume == pytest.approx(expected["base"], rel=0.01)
        assert rows["prior"] * m1 / per_unit == pytest.approx(broad.prior, rel=1e-6)
    if code == "gwpopulation_pipe":
        spins = {"alpha_chi": 1.6, "beta_chi": 4.1, "xi_spin": 0.7, "sigma_spin": 0.9, "mu_spin": 0.8}
        ours = o3.efficiency(
            population=from_gwpopulation(GWTC3 | spins | {"lamb": 2.7}, spin="beta", tilt="gwtc3_mixture"),
            model="gwtc4",
        )
        assert rows["efficiency"] == pytest.approx(ours.efficiency, rel=0.005)


@pytest.mark.parametrize("layout", ["lvk_gwtc4", "lvk_o3"])
def test_our_own_readers_read_the_lvk_layouts_back(o3, tmp_path, layout):
    from gwpdet_training.injections.readers import read_injections

    draws = o3.injections(angles=True, n_samples=4096)
    draws.write(tmp_path / "a.h5", layout)
    read = read_injections(tmp_path / "a.h5", cosmology_for("Planck15"), far_threshold=0.01)
    assert (read.found.all(), read.generated) == (True, 4096)
    assert np.exp(read.log_draw) == pytest.approx(draws.prior)
    assert o3.predict(read.binaries.source_frame_columns()) == pytest.approx(o3.predict(draws.binaries), abs=1e-5)


def test_the_variance_is_the_scatter_over_seeds_and_jax_agrees(o3):
    import jax

    def log_density(draws):
        b = draws.binaries
        with np.errstate(divide="ignore"):
            return np.log(b.mass_1_source * functions.base(b.mass_1_source, b.mass_2_source, b.redshift, b.a_1, b.a_2))

    sets = [o3.injections(population=[BASE, "gwtc3_bbh"], n_samples=4096, seed=seed) for seed in range(20)]
    values, variances = np.transpose([draws.efficiency(log_density(draws)) for draws in sets])
    assert 0.5 < np.sqrt(variances.mean()) / values.std(ddof=1) < 2
    assert 0.911019 * values.mean() == pytest.approx(o3.efficiency(population=BASE).sensitive_vt, rel=0.003)
    assert sets[0].is_broad.mean() == pytest.approx(0.1, abs=0.003)
    traced = jax.jit(pickle.loads(pickle.dumps(sets[0])).efficiency)(log_density(sets[0]))
    assert np.array(traced) == pytest.approx([values[0], variances[0]], rel=1e-3)
    for wrong, words in ((np.zeros(3), "one value for each"), (np.nan * sets[0].prior, "row 0: is nan at mass_1")):
        with pytest.raises(InvalidInputError, match=words):
            sets[0].efficiency(wrong)


@pytest.mark.parametrize("name", ["evolving", "chi_p", "dip_break", "zero", "aligned", "mixture", "list"])
def test_draws_of_any_population_reweight_to_it_and_to_its_neighbour(o3, name):
    stars = UNIFORM | {"mass": POWER_LAW | {"m1_min": 1.1, "m1_max": 2.4, "m2_min": 1.1}}
    own = {"mixture": {"mixture": [BASE | {"weight": 1}, stars | {"weight": 30}]}, "list": [BASE, stars]}
    draws = o3.injections(population=(POPULATIONS | own)[name], broad_share=0.1, n_samples=2**15)
    start = POPULATIONS.get(name, stars)
    for population in (start, start | {"redshift": {"model": "power_law", "kappa": 4, "z_max": 2}}):
        found = draws.reweighted_to(Population.parse(population).build(np, draws.cosmology_tables))
        assert found.efficiency == pytest.approx(o3.efficiency(population=population).efficiency, rel=0.01)


def test_the_probes_that_requests_share_belong_to_their_threshold_and_to_no_answer(o3):
    def probes(**options):
        return o3.injections(population=BASE, n_samples=512, **options).uncovered

    first = probes()
    before = {name: column.copy() for name, column in first.items()}
    assert len(before["prior"]) > 0
    for column in first.values():
        column[:] = 0
    assert not np.array_equal(probes(far_threshold=0.1)["prior"], before["prior"])
    np.testing.assert_equal(dict(probes()), before)


def test_broad_draws_cover_what_the_population_does_not(o3, tmp_path):
    """In o5, from the manual's own population."""
    narrow = BASE | {"mass": POWER_LAW | {"m2_min": 5}, "redshift": {"model": "power_law", "kappa": 2.7}}
    wider = BASE | {"mass": POWER_LAW | {"m1_min": 3, "m1_max": 100}, "redshift": narrow["redshift"] | {"z_max": 5}}
    alone, covered = (o3.injections(population=narrow, model="o5", broad_share=share) for share in (0, None))
    target, truth = (
        Population.parse(wider).build(np, alone.cosmology_tables),
        o3.efficiency(population=wider, model="o5"),
    )
    assert alone.reweighted_to(target).uncovered[0].holds
    assert codes(alone) >= {"limited_coverage", "z_max_truncates"}
    assert covered.reweighted_to(target).efficiency == pytest.approx(truth.efficiency, rel=0.01)
    assert covered.reweighted_to(target).broad_share > 0.15
    assert "limited_coverage" not in codes(covered)
    with pytest.warns(AssumptionWarning, match="limited_coverage: .* masses of 5.* to 80 solar"):
        alone.write(tmp_path / "a.json")
    assert "limited_coverage" in codes(json.loads((tmp_path / "a.json").read_text())["metadata"])


def test_spins_that_are_not_drawn_are_named_and_layouts_that_need_them_refuse(o3, tmp_path):
    spinless = o3.injections(population=POPULATIONS["zero"], n_samples=64)
    assert spinless.variables == ["mass_1_source", "mass_ratio", "redshift"]
    with pytest.warns(AssumptionWarning, match="variables_fixed: a_1, a_2, cos_tilt_1, cos_tilt_2 are not drawn"):
        spinless.write(tmp_path / "a.h5")
    for layout in LAYOUTS[1:]:
        with pytest.raises(InvalidInputError, match="layout: needs draws of a_1, a_2"):
            spinless.write(tmp_path / "b.h5", layout)
    for population in (BASE, "gwtc3_bbh", POPULATIONS["dip_break"]):
        slow = o3.injections(population=population, n_samples=1024, broad_share=0)
        for layout in ("gwcosmo", "chimera"):
            with pytest.raises(InvalidInputError, match="cover all spin magnitudes"):
                slow.write(tmp_path / "b.h5", layout)
    assert listed(tmp_path) == ["a.h5"]
    slow.write(tmp_path / "b.h5", "icarogw")
    with h5py.File(tmp_path / "b.h5") as file:
        assert "prior_no_spins" not in file
    for path, layout, words in (("c.json", "lvk_o3", r"ends in \.h5"), ("c.h5", "gwcosm", "did you mean 'gwcosmo'")):
        with pytest.raises(InvalidInputError, match=words):
            slow.write(tmp_path / path, layout)


RISES_WITH_MASS = {"value": 0.2, "slope": 0.001, "of": "mass_1_source", "pivot": 10}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"population": []}, "list of populations is empty"),
        ({"broad_share": 1.5}, "broad_share: must be from 0 to 1"),
        ({"population": [BASE, POPULATIONS["zero"]]}, "same spins"),
        ({"population": [BASE] * 9, "n_samples": 64}, "n_samples: must be at least 178"),
        ({"population": BASE | {"mass": {"model": "log_normal", "m1": 9, "m2": 8, "sigma": 0}}}, "single mass"),
        (
            {"population": BASE | {"spin": {"model": "truncated_normal", "mu_chi": RISES_WITH_MASS, "sigma_chi": 0}}},
            "broad_share: must be 0",
        ),
        (
            {
                "population": [
                    BASE | {"spin": {"model": "truncated_normal", "mu_chi": [0.2, 0.7][n], "sigma_chi": 0}}
                    for n in (0, 1)
                ]
            },
            "hold a_1 at different values",
        ),
    ],
)
def test_refusals(backend, options, words):
    with pytest.raises(InvalidInputError, match=words):
        backend.injections(**options)


def test_every_way_in_gives_the_same_draws(o3, client, server):
    request = {"population": "gwtc4_bbh", "broad_share": 0.2, "n_samples": 500, "angles": True, "far_threshold": 0.1}
    here, there, plain = (
        o3.injections(**request),
        client.injections(**request),
        server.post("/injections", request).json(),
    )
    np.testing.assert_equal(dict(there), dict(here))
    np.testing.assert_equal(plain, dict(here))
    assert (here.total_generated, "far_threshold = 0.1" in here.threshold) == (512, True)
    flags = ["gwtc4_bbh", "--broad-share", 0.2, "--n-samples", 500, "--angles", "--far-threshold", 0.1]
    assert json.loads(gwpdet("injections", *flags, "--url", server.url).stdout)["prior"] == here.prior.tolist()


def test_the_service_holds_them_to_its_limits():
    with serving(GWPDET_MAX_BINARIES=2000, GWPDET_MAX_EVALUATIONS=10**5) as server, Client(server.url) as client:
        assert len(client.injections(n_samples=2000).prior) == 2000
        for options in ({}, {"population": [REFERENCE_POPULATIONS["gwtc3_bbh"]] * 20, "n_samples": 2000}):
            with pytest.raises(LimitError, match="n_samples: needs"):
                client.injections(**options)
