"""Mock observations: their SNRs against real ones, and their posteriors against the truth."""

import csv
import json
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import integrate, stats

from gwpdet import Density, Emulator, InvalidInputError, LimitError
from gwpdet.binaries.table import EXTRINSIC_ANGLES, Binaries
from gwpdet.cosmology import cosmology_for
from gwpdet.io import arrow
from gwpdet.mocks import loudness, posterior
from gwpdet.network.store import SHIPPED
from gwpdet.populations.reference import INJECTION_COSMOLOGY
from gwpdet.selection.costs import Limits
from gwpdet_training.evidence import event_widths
from support import MODELS, ONE, STORED, codes, gwpdet, random_binaries, unavailable

PLANCK = cosmology_for("Planck15")
BBH = {"population": "gwtc5_bbh"}
TABLE = {"mass_1_source": [30, 12, 1.5], "mass_2_source": [25, 6, 1.3], "a_1": [0.5, 0.2, 0], "weight": [1, 5, 500]}
DENSITY = Density(
    lambda binaries: -2 * np.log(binaries["mass_1_source"]),
    {"mass_1_source": (10, 50), "mass_ratio": (0.5, 1), "redshift": (0.05, 1)},
)


@pytest.fixture(scope="module")
def real_table(data):
    return lambda name: data / name if (data / name).is_file() else unavailable(f"needs {name} in the data folder")


def chirp_mass(mass_1, q):
    return mass_1 * q**0.6 / (1 + q) ** 0.2


def measured(columns):
    """The quantities whose posteriors are checked, from samples or from true binaries."""
    own = dict(columns)
    if "redshift" in own:
        own["mass_1_detector"] = own["mass_1_source"] * (1 + own["redshift"])
        own["mass_ratio"] = own["mass_2_source"] / own["mass_1_source"]
        own["luminosity_distance_mpc"] = 1000 * PLANCK.luminosity_distance(own["redshift"])
    q = own["mass_ratio"]
    own["chirp_mass_detector"] = chirp_mass(own["mass_1_detector"], q)
    own["chi_eff"] = (own["a_1"] * own["cos_tilt_1"] + q * own["a_2"] * own["cos_tilt_2"]) / (1 + q)
    return own


def assert_same(one, other):
    assert json.dumps(one, default=np.ndarray.tolist) == json.dumps(other, default=np.ndarray.tolist)


@pytest.mark.parametrize("model", [*MODELS, "gwtc5"])
def test_observing_adds_to_the_same_binaries(o3, model):
    request = {"population": "forecast_bbh", "model": model, "n_detections": 6, "seed": 3}
    plain, observed, sampled = (
        o3.detections(**request, **own) for own in ({}, {"observe": True}, {"posterior_samples": 300})
    )
    assert_same(plain, {name: observed[name] for name in plain})
    assert_same(observed, {name: sampled[name] for name in observed})
    assert list(observed.observed) == ["chirp_mass_detector", "mass_ratio", "chi_eff", "luminosity_distance_mpc"]
    assert (o3.evaluate(observed.observed).pdet >= 0).all()
    assert observed.snr.min() > 8
    assert len(sampled.posteriors) == 6
    for event in sampled.posteriors:
        assert len(np.unique(event.mass_1_detector)) > 0.9 * 300
        assert event.prior == pytest.approx(event.mass_1_detector * event.luminosity_distance_mpc**2 / 4)


@pytest.mark.parametrize(
    "source",
    [BBH, {"population": ["gwtc5_bbh", "injected_bns"]}, {"population": DENSITY}, {"binaries": TABLE}],
    ids=["built-in", "list", "density", "catalogue"],
)
def test_the_service_gives_the_same_observations(o3, client, source):
    request = source | {
        "model": "o2+o4a",
        "n_detections": 4,
        "posterior_samples": 20,
        "min_snr": 11,
        "far_threshold": 2,
    }
    ours, theirs = o3.detections(**request), client.detections(**request)
    for one, other in zip(ours.get("results", [ours]), theirs.get("results", [theirs]), strict=True):
        assert (list(one), one.run, one.model) == (list(other), other.run, other.model)
        assert one.snr == pytest.approx(other.snr, rel=1e-3)
        assert one.snr.min() > 10.999
        for event, twin in zip(one.posteriors, other.posteriors, strict=True):
            assert np.median(event.mass_1_detector) == pytest.approx(np.median(twin.mass_1_detector), rel=0.2)
    if source.get("population") is not DENSITY:  # which is weighted through /pdet, with other rounding
        assert_same(ours, theirs)


def test_a_seed_fixes_the_answer(o3):
    first, again, other = (o3.detections(**BBH, n_detections=5, posterior_samples=50, seed=seed) for seed in (1, 1, 2))
    assert_same(first, again)
    assert not np.isin(first.snr, other.snr).any()


@pytest.mark.parametrize("count", [0, 3])
def test_json_and_arrow_hold_the_same(server, client, count):
    request = BBH | {"n_detections": count, "posterior_samples": 7}
    as_json = server.post("/detections", request).json()
    assert_same(as_json, client.detections(**request))
    table = pa.ipc.open_stream(
        server.post("/detections", request, headers={"Accept": arrow.MEDIA_TYPE}).content
    ).read_all()
    assert table["snr"].to_pylist() == as_json["snr"]
    assert table["observed_chi_eff"].to_pylist() == as_json["observed"]["chi_eff"]
    assert not count or table["posterior_a_1"].to_pylist() == [event["a_1"] for event in as_json["posteriors"]]


@pytest.mark.parametrize("angles", [(), EXTRINSIC_ANGLES], ids=["averaged, as in the likelihood", "at its own angles"])
def test_the_loudness_follows_the_fall_of_p_in_each_events_own_run(o3, angles):
    """Of a binary's detections at D, the share that is louder than y is P(y D) / P(D)."""
    mock = o3.detections(
        binaries={"mass_1_source": 30, "mass_2_source": 25}, model="o2+o4b", n_detections=3000, observe=True
    )
    true = measured(mock.binaries)
    for run in ("o2", "o4b"):
        own = {name: column[np.array(mock.run) == run] for name, column in (true | {"snr": mock.snr}).items()}
        scale = o3.card(run).snr_scale
        loudness = own["snr"] / np.interp(np.log(own["chirp_mass_detector"]), np.log(scale.chirp_masses), scale.snrs)
        fixed = {name: own[name] for name in ("mass_1_detector", "mass_ratio", *angles)}
        here, there = (
            o3.evaluate(fixed | {"luminosity_distance_mpc": factor * own["luminosity_distance_mpc"]}, model=run).pdet
            for factor in (1, loudness)
        )
        assert len(here) > 50
        assert stats.kstest(there / here, "uniform").pvalue > 0.005


@pytest.mark.parametrize(
    ("model", "options"),
    [("o3", {}), ("o4b", {"far_threshold": 0.01}), ("gwtc4", {"far_threshold": 10}), ("ce", {"snr_threshold": 12})],
)
def test_min_snr_keeps_the_detections_whose_snr_is_above_it(o3, model, options):
    request = {"population": "forecast_bbh", "model": model} | options
    snr, everything = o3.detections(**request, n_detections=4000, observe=True).snr, o3.efficiency(**request).efficiency
    for least in (9.5, 14, 30):
        share = o3.efficiency(**request, min_snr=least).efficiency / everything
        assert np.mean(snr > least) == pytest.approx(share, abs=3.5 * np.sqrt(abs(share * (1 - share)) / 4000) + 0.003)
    assert o3.detections(**request, n_detections=300, observe=True, min_snr=30).snr.min() > 29.999


def test_min_snr_moves_the_binary_away(backend):
    """O2 is cut at an SNR of 10, so 25 is the same as 2.5 times as far, and 5 changes nothing."""
    binary = {"mass_1_detector": 40, "mass_2_detector": 30, "a_1": 0.4}
    near, far = (binary | {"luminosity_distance_mpc": factor * np.array([100, 400, 900])} for factor in (1, 2.5))
    assert backend.evaluate(near, model="o2", min_snr=25).pdet == pytest.approx(
        backend.evaluate(far, model="o2").pdet, rel=1e-4
    )
    assert (backend.evaluate(near, model="o2", min_snr=5).pdet == backend.evaluate(near, model="o2").pdet).all()
    assert backend.evaluate(near, min_snr=25).model.min_snr == 25
    assert "SNR above 25" in backend.injections(n_samples=64, min_snr=25).threshold


@pytest.mark.parametrize(("model", "least"), [("o4b", 23), ("o3", 100), ("gwtc5", 39), ("et", 79)])
def test_volumes_under_min_snr_match_quadrature(o3, model, least):
    z, options = np.geomspace(1e-5, 100 if model == "et" else 3, 3000), {"model": model, "min_snr": least}
    for masses in ({"mass_1_source": 1.4, "mass_2_source": 1.4}, {"mass_1_source": 40, "mass_2_source": 30}):
        seen = o3.evaluate(masses | {"redshift": z}, **options).pdet * PLANCK.volume_element(z) / (1 + z)
        expected = o3.card(model).observing_time_yr * integrate.simpson(seen, x=z)
        assert o3.sensitive_vt(masses, **options).total == pytest.approx(expected, rel=0.005)


def test_jax_honours_min_snr(o3):
    import jax

    from gwpdet.integrations.jax import JaxEmulator

    binaries, options = random_binaries(50), {"min_snr": 15, "far_threshold": 0.1}
    traced = jax.jit(JaxEmulator("o3", **options).predict)(binaries)
    assert np.asarray(traced) == pytest.approx(o3.evaluate(binaries, **options).pdet, abs=1e-4)


def test_the_shares_of_loud_black_holes_match_real_injections(o3, real_table):
    with real_table("found_by_snr.csv").open() as one, real_table("snr_thresholds.csv").open() as other:
        bins, (scale,) = (
            [
                row
                for row in csv.DictReader(file)
                if (row["run"], row["class"], row["chirp_mass_min"]) == ("o4a", "BBH", "20.0")
            ]
            for file in (one, other)
        )
    found, to_ours = float(scale["found"]), float(scale["rho_eq_161_171_53"]) / float(scale["rho_eq"])
    edges, below = [float(row["snr_max"]) for row in bins], np.cumsum([float(row["found"]) for row in bins])
    request = {"population": "injected_o4", "model": "o4a", "cosmology": INJECTION_COSMOLOGY}

    mock = o3.detections(**request, n_detections=80_000, observe=True)
    true = mock.binaries
    mass = chirp_mass(true.mass_1_source * (1 + true.redshift), true.mass_2_source / true.mass_1_source)
    in_the_bin = (mass > 20) & (mass < 35) & (true.mass_2_source > 2.5) & (true.mass_1_source < 100)
    snr, binaries = mock.snr[in_the_bin], {name: column[in_the_bin] for name, column in true.items()}

    def probability(**options):
        return o3.evaluate(binaries, model="o4a", cosmology=INJECTION_COSMOLOGY, **options).pdet

    for least in (12, 16, 24):
        real = 1 - np.interp(np.log(least), np.log(edges), below) / found
        allowed = 0.05 * real + 2.5 * np.sqrt(real * (1 - real) / found)
        shares = np.mean(snr > least * to_ours), np.mean(probability(min_snr=least * to_ours) / probability())
        assert shares == pytest.approx((real, real), abs=allowed)


def test_the_snrs_are_like_those_of_o4bs_events(o3, real_table):
    real = np.concatenate(event_widths.read_events(real_table("o4b_events.csv")))["snr"]
    assert len(real) == 104
    assert stats.ks_2samp(o3.detections(**BBH, model="o4b", n_detections=5000, observe=True).snr, real).pvalue > 0.05


def test_the_widths_are_those_of_the_events_that_were_set_aside(o3, real_table):
    _, real = event_widths.read_events(real_table("o4b_events.csv"))
    mock = o3.detections(**BBH, model="o4b", n_detections=300, posterior_samples=300)
    widths, mass = event_widths.mock_widths(mock.posteriors)
    for is_heavy in (False, True):
        theirs = np.nanmedian(event_widths.real_widths(real)[:, (real["chirp_mass_source"] >= 15) == is_heavy], axis=1)
        assert np.median(widths[:, (mass >= 15) == is_heavy], axis=1) == pytest.approx(theirs, rel=0.3)


def test_error_scale_multiplies_the_errors_and_a_loud_cut_shrinks_them(o3):
    def scatter(**options):
        mock = o3.detections(**BBH, n_detections=2000, observe=True, **options)
        errors = np.log(mock.observed.luminosity_distance_mpc / measured(mock.binaries)["luminosity_distance_mpc"])
        return np.std(errors), np.std(errors * mock.snr)

    assert scatter(error_scale=0.1)[0] == pytest.approx(0.1 * scatter()[0], rel=0.02)
    assert scatter(min_snr=40)[1] == pytest.approx(scatter()[1], rel=0.2)


@pytest.mark.parametrize("scale", [0.001, 10])
def test_extreme_errors_still_give_distinct_samples(o3, scale):
    populations = ["injected_bns", "broad_bbh"]
    for mock in o3.detections(
        population=populations, n_detections=10, posterior_samples=200, error_scale=scale
    ).results:
        assert "samples_repeat" not in codes(mock)
        assert all(np.isfinite(column).all() for event in mock.posteriors for column in event.values())


def test_an_empty_list_of_populations_gives_no_catalogues(o3):
    answer = o3.detections(population=[], n_detections=1)
    assert answer.results == []
    assert answer.model.name == "o3"


def test_a_critical_distance_has_the_wanted_probability_or_is_at_a_limit(o3):
    binary = {
        "mass_1_detector": 40.0,
        "mass_2_detector": 30.0,
        "a_1": 0.0,
        "a_2": 0.0,
        "cos_tilt_1": 0.0,
        "cos_tilt_2": 0.0,
    }
    binary |= dict.fromkeys((*EXTRINSIC_ANGLES, "phi_12"), 0.7)
    columns = {name: np.full(5, value) for name, value in binary.items()}
    binaries = Binaries(**columns, luminosity_distance_gpc=np.ones(5), redshift=np.zeros(5))
    wanted = np.array([0.5, 0.01, 1e-6, 1e-300, 1.5])
    distances = loudness._distance_where(o3.store.get("o3"), binaries, wanted)
    assert o3.predict(binary | {"luminosity_distance_mpc": 1000 * distances[:3]}) == pytest.approx(wanted[:3], rel=1e-4)
    assert distances[3:] == pytest.approx([1e6, 1e-9], rel=1e-6, abs=0)


def test_a_note_says_when_samples_repeat(o3, monkeypatch):
    monkeypatch.setattr(posterior, "_most_draws", lambda samples: samples)
    monkeypatch.setattr(posterior, "_adapted_proposal", lambda *_: posterior._Proposal(np.zeros(4), 4 * np.eye(4)))
    assert "samples_repeat" in codes(o3.detections(**BBH, n_detections=2, posterior_samples=1000))


def test_a_model_without_the_data_gets_a_clear_error(tmp_path):
    stored = Emulator(model_store=STORED / "models")
    for name in ("o3_format_1", "o4a_format_2", "o3+ce_format_3"):
        with pytest.raises(InvalidInputError, match=r"min_snr: \w+ has no snr_scale in its card; train it again"):
            stored.evaluate(ONE, model=name, min_snr=12)
        with pytest.raises(InvalidInputError, match=r"observe: \w+ has no snr_scale"):
            stored.detections(**BBH, model=name, n_detections=1, observe=True)
    shutil.copytree(SHIPPED / "o3", tmp_path / "mine")
    card = json.loads((tmp_path / "mine/card.json").read_text())
    (tmp_path / "mine/card.json").write_text(json.dumps(card | {"measurement_errors": None}))
    mine = Emulator("mine", model_store=tmp_path)
    assert mine.card().sha256 != mine.card("o3").sha256
    with pytest.raises(InvalidInputError, match="posterior_samples: mine has no measurement_errors"):
        mine.detections(**BBH, n_detections=1, posterior_samples=5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"min_snr": 101}, "min_snr: must be from 1 to 100"),
        ({"error_scale": 2}, "needs observe"),
        ({"observe": True, "error_scale": 0}, "error_scale: must be from"),
        ({"posterior_samples": 0}, "posterior_samples"),
    ],
)
def test_bad_options_are_named(backend, options, words):
    with pytest.raises(InvalidInputError, match=words):
        backend.detections(**BBH, n_detections=1, **options)


def test_samples_count_against_the_limits_before_any_work(client, monkeypatch):
    with pytest.raises(LimitError, match="posterior_samples: needs 4,000,000 samples"):
        client.detections(**BBH, n_detections=1000, posterior_samples=4000)
    monkeypatch.setattr("gwpdet.mocks.detections._draw_detections", None)
    for count in ({"n_detections": 100}, {"rate": {"value": 30}}):
        for source in (BBH, {"binaries": TABLE | {"weight": 1}}):
            with pytest.raises(LimitError, match=r"posterior_samples: needs .* samples"):
                Emulator(limits=Limits(detections=1000)).detections(**source, **count, posterior_samples=500)
    with pytest.raises(LimitError, match=r"posterior_samples: needs .* evaluations"):
        Emulator(limits=Limits(evaluations=10**6)).detections(**BBH, n_detections=100, posterior_samples=1)


def test_a_table_for_mock_detections_may_be_larger_than_a_population(server, client):
    assert (
        client.detections(binaries={"mass_1_source": np.full(300_000, 30.0), "mass_2_source": 25.0}, n_detections=0).row
        == []
    )
    assert server.post("/detections", content=json.dumps(BBH | {"n_detections": 1}) + " " * 2**22).status_code == 413


def test_the_command_writes_observations_that_predict_passes_through(o3, tmp_path):
    gwpdet("detections", "gwtc5_bbh", "-n", 5, "--observe", "--min-snr", 15, "-o", tmp_path / "mock.csv")
    gwpdet("predict", tmp_path / "mock.csv", "-o", tmp_path / "p.csv")
    mock, table = o3.detections(**BBH, n_detections=5, observe=True, min_snr=15), pd.read_csv(tmp_path / "p.csv")
    for name, column in ({"snr": mock.snr} | {f"observed_{n}": c for n, c in mock.observed.items()}).items():
        assert table[name].to_numpy() == pytest.approx(column)
    assert table.pdet.to_numpy() == pytest.approx(o3.evaluate(mock.binaries).pdet)
    assert table.pdet.to_numpy() == pytest.approx(o3.evaluate(pd.read_csv(tmp_path / "mock.csv")).pdet)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--posterior-samples", 5], "--posteriors: missing"),
        (["--posteriors", "p.csv"], "needs --posterior-samples"),
        (["--posterior-samples", 5, "--posteriors", "mock.csv"], "another flag writes too"),
        (["--posterior-samples", 5, "--posteriors", "p.pkl"], "cannot tell a format"),
    ],
)
def test_the_command_never_drops_samples(tmp_path, monkeypatch, flags, words):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InvalidInputError, match=words):
        gwpdet("detections", "gwtc5_bbh", "-n", 2, "-o", "mock.csv", *flags)
    assert not list(tmp_path.iterdir())
