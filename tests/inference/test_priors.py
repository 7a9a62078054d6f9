"""A fit's priors are what they say, and a fit that cannot work is refused before any sampling."""

import numpy as np
import pytest
from scipy import stats

from gwpdet import Density, InvalidInputError
from gwpdet.inference import fit, load_events
from gwpdet.inference.fitting import parse_fit
from inference.event_files import lvk_name, real_events, some_samples, write_quickly
from inference.small_fit import AS_TOML, WITH_PRIORS, population
from support import outcome


def draws_of(stated, count=4000):
    prior, _ = parse_fit(stated, None, {})
    values = prior.values_at(np.random.default_rng(0).random((count, len(prior.priors))))
    return prior, values


def assert_follows(values, distribution):
    assert stats.kstest(values, distribution.cdf).pvalue > 0.001


def test_each_family_of_prior():
    stated = population({"normal": [-2, 0.5]}, {"log_uniform": [0.1, 10]})
    _, values = draws_of(stated | {"cosmology": {"H0": {"uniform": [20, 140]}, "Om0": 0.3}})
    assert_follows(values["mass.alpha"], stats.norm(-2, 0.5))
    assert_follows(values["redshift.kappa"], stats.loguniform(0.1, 10))
    assert_follows(values["cosmology.H0"], stats.uniform(20, 120))


def test_gwtc4s_fractions_are_dirichlet_and_its_secondaries_start_lower():
    prior, values = draws_of("gwtc4_default")
    for fraction in (values["mass.lam_0"], values["mass.lam_1"], 1 - values["mass.lam_0"] - values["mass.lam_1"]):
        assert_follows(fraction, stats.beta(1, 2))
    assert_follows((values["mass.mlow_2"] - 3) / (values["mass.mlow_1"] - 3), stats.uniform())
    assert prior.allowed_draws(0).share == 1


def test_gwtc3s_spins_have_the_mean_and_variance_that_were_drawn():
    prior, values = draws_of("gwtc3_default")
    allowed = {name: column[prior.allows(values)] for name, column in values.items()}
    mean, variance = stats.beta(allowed["spin.alpha_chi"], allowed["spin.beta_chi"]).stats()
    assert (mean, variance) == (pytest.approx(allowed["spin.mean"]), pytest.approx(allowed["spin.variance"]))
    assert prior.allowed_draws(0).share == pytest.approx(len(mean) / 4000, abs=0.02)


def test_the_evidences_prior_is_normalised_over_the_possible_populations():
    stated = population(-2, 2)
    stated["mass"] |= {"m1_min": {"uniform": [4, 8]}, "m2_min": {"uniform": [4, 8]}}  # m2_min may not be the higher
    assert draws_of(stated)[0].allowed_draws(0).share == pytest.approx(0.5, abs=0.01)


def test_a_file_gives_the_same_priors_as_a_dictionary(tmp_path):
    (tmp_path / "mine.toml").write_text(
        AS_TOML + 'model = "o4a"\ncosmology = { H0 = { uniform = [20, 140] }, Om0 = 0.3 }'
    )
    prior, options = parse_fit(tmp_path / "mine.toml", None, {"seed": 3})
    assert (prior.template, prior.cosmology_names) == (WITH_PRIORS, ["cosmology.H0"])
    assert (options.model, options.seed) == ("o4a", 3)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "events").mkdir()
    for seed, name in enumerate(["GW170814_103043", "GW200129_065458"]):
        write_quickly(tmp_path / "events" / lvk_name(name), {"C01:Mixed": {"samples": some_samples(seed)}})
    return tmp_path / "events"


FUNCTION = Density(lambda binaries, a: a, {"mass_1_source": (5, 80), "mass_ratio": (0.1, 1), "redshift": (0, 2)})
REFUSED = [
    (population(-2, 2), {}, "has nothing to fit"),
    ("gwtc3_bbh", {}, "must be gwtc3_default or gwtc4_default"),
    (population({"uniform": [1, -1]}, 2), {}, "mass.alpha: its uniform prior needs its lowest and highest"),
    (population({"log_uniform": [0, 1]}, 2), {}, "mass.alpha.*both above zero"),
    (population({"unifrom": [0, 1]}, 2), {}, "mass.alpha: its prior must be one of uniform"),
    (population({"uniform": 3}, 2), {}, "mass.alpha: its uniform prior needs"),
    (population({"uniform": [-200, 0]}, 2), {}, "mass.alpha.*must lie from -100 to 100"),
    (population({"uniform": [-3, 0]}, [1, 2]), {}, "must be one population"),
    (WITH_PRIORS | {"spins": {}}, {}, "spins: unknown field"),
    (WITH_PRIORS, {"priors": {"alpha": {"uniform": [0, 1]}}}, "priors: are for a Density"),
    (FUNCTION, {}, "priors: has nothing to fit"),
    (WITH_PRIORS, {"model": "o3"}, "GW170814_103043_PE.*outside o3.*o2\\+o3"),
    (WITH_PRIORS, {"max_varianse": 2}, "did you mean 'max_variance'"),
    (WITH_PRIORS, {"range_scale": 2, "injections": "real.h5"}, "range_scale is of our model"),
    (WITH_PRIORS, {"model_draw": 2, "model_error": True}, "model_draw"),
]


@pytest.mark.parametrize(("stated", "options", "message"), REFUSED)
def test_what_cannot_be_fitted_is_refused(folder, stated, options, message):
    with pytest.raises(InvalidInputError, match=message):
        fit(load_events(folder), stated, **options)


def test_an_event_between_the_runs_and_events_with_no_dates_are_refused(folder, o3):
    write_quickly(folder / lvk_name("GW230518_125908", "gwtc4"), {"C00:Mixed": {"samples": some_samples(5)}})
    with pytest.raises(InvalidInputError, match=r"GW230518_125908-combined.*No observing run"):
        fit(load_events(folder), WITH_PRIORS)
    with pytest.raises(InvalidInputError, match="model: missing; the events' names hold no dates"):
        fit(o3.detections(population="gwtc3_bbh", n_detections=2, posterior_samples=10).posteriors, WITH_PRIORS)


def test_gwoscs_table_finds_just_the_event_that_is_missing(data, tmp_path):
    for name, samples in real_events(data).items():
        if name != "GW190412":
            write_quickly(tmp_path / lvk_name(name), {"C01:Mixed": {"samples": samples}})
    events = load_events(tmp_path, event_table=data / "gwosc_events.csv")
    assert len(events) == 68
    with pytest.raises(InvalidInputError, match=r"have no file: GW190412\. A missing event biases the rate"):
        fit(events, "gwtc3_default")
    with pytest.raises(InvalidInputError, match=r"far_threshold: must be 1, by which the events were chosen"):
        fit(events, "gwtc3_default", far_threshold=0.25)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-o", "fit.csv"], "-o: must end in .h5"),
        (["--plot", "fit.bmp"], "--plot: cannot tell a format"),
        (["-o", "events/fit.h5"], "inside a folder that is an input"),
        (["--exclude", "GW170814", "--exclude", "GW200129_065458"], "no event is left"),
    ],
)
def test_the_command_checks_its_flags_before_any_work(folder, monkeypatch, flags, message):
    monkeypatch.chdir(folder.parent)
    assert message in outcome("fit", "events", "--population", "gwtc3_default", *flags).stderr
