"""Events are read from the files that people have, with the right prior, or are refused with the cause."""

import csv
import shutil
import tracemalloc
import warnings

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.time import Time
from scipy import stats

from gwpdet import AssumptionWarning, InvalidInputError
from gwpdet.inference import load_events
from gwpdet.inference.events.names import event_name_in
from inference.event_files import COMOVING, EUCLIDEAN, lvk_name, some_samples, write_quickly, write_with_bilby
from support import gwpdet

EVENT = "GW200129_065458"
SAMPLES = some_samples()


def mixed(seed=0, label="C01:Mixed"):
    return {label: {"samples": some_samples(seed)}}


def assert_proportional(ours, theirs, tolerance=1e-3):
    assert ours / theirs / np.mean(ours / theirs) == pytest.approx(np.ones(len(ours)), rel=tolerance)


def bilbys_priors(case):
    from bilby.core import prior as core
    from bilby.gw import prior as gw

    distance = {"minimum": 10, "maximum": 20000, "name": "luminosity_distance"}
    usual = {"luminosity_distance": core.PowerLaw(2, **distance)}
    components = {"mass_1": core.Uniform(5, 200), "mass_2": core.Uniform(5, 200)}
    return {
        "components": usual | components,
        "chirp mass, as components": usual
        | {
            "chirp_mass": gw.UniformInComponentsChirpMass(5, 200, name="chirp_mass"),
            "mass_ratio": gw.UniformInComponentsMassRatio(0.1, 1, name="mass_ratio"),
            "mass_1": core.Constraint(5, 200),
        },
        "uniform chirp mass": usual | {"chirp_mass": core.Uniform(5, 200), "mass_ratio": core.Uniform(0.1, 1)},
        "total mass": usual | {"total_mass": core.LogUniform(5, 400), "mass_ratio": core.PowerLaw(1.5, 0.1, 1)},
        "source frame": components | {"luminosity_distance": gw.UniformSourceFrame(**distance)},
        "LVK's cosmology": components
        | {"luminosity_distance": gw.UniformSourceFrame(**distance, cosmology="Planck15_LAL")},
        "another cosmology": components
        | {"luminosity_distance": gw.UniformComovingVolume(**distance, cosmology=FlatLambdaCDM(90, 0.2))},
        "rising spins": usual | components | {"a_1": core.PowerLaw(2, 0, 1), "tilt_1": core.Sine()},
    }[case]


def bilbys_density(priors, samples):
    """In (m1, q, D, a, cos tilt), with the Jacobian of bilby's own conversions by finite differences."""
    from bilby.gw.conversion import generate_mass_parameters

    def masses(m1, q):
        return generate_mass_parameters({"mass_1": m1, "mass_2": m1 * q})

    m1, q, step = samples["mass_1"], samples["mass_2"] / samples["mass_1"], 1e-6
    sampled = {name: prior for name, prior in priors.items() if type(prior).__name__ != "Constraint"}
    first, second = (name for name in sampled if "mass" in name)
    here, by_m1, by_q = masses(m1, q), masses(m1 + step, q), masses(m1, q - step)
    jacobian = (by_m1[first] - here[first]) * (by_q[second] - here[second])
    jacobian -= (by_m1[second] - here[second]) * (by_q[first] - here[first])
    density = np.abs(jacobian) * np.prod(
        [prior.prob((samples | here)[name]) for name, prior in sampled.items()], axis=0
    )
    return density / np.sin(samples["tilt_1"]) if "tilt_1" in sampled else density


PRIOR_CASES = [
    "components",
    "chirp mass, as components",
    "uniform chirp mass",
    "total mass",
    "source frame",
    "LVK's cosmology",
    "another cosmology",
    "rising spins",
]


@pytest.mark.parametrize("case", PRIOR_CASES)
def test_each_files_prior_is_bilbys_own_density(tmp_path, case):
    priors = bilbys_priors(case)
    as_text = {"mine": {"samples": SAMPLES, "priors": {name: repr(prior) for name, prior in priors.items()}}}
    files = [write_with_bilby(tmp_path, EVENT, SAMPLES, priors, extension) for extension in ("json", "hdf5")]
    for path in (*files, write_quickly(tmp_path / f"{EVENT}.h5", as_text)):
        event = load_events(path)[EVENT]
        assert_proportional(event.prior, bilbys_density(priors, SAMPLES))
        assert event.mass_1_detector == pytest.approx(SAMPLES["mass_1"])
        assert event.cos_tilt_2 == pytest.approx(np.cos(SAMPLES["tilt_2"]))


@pytest.mark.parametrize(
    ("ending", "stored", "case"),
    [
        ("nocosmo", None, "components"),
        ("cosmo", EUCLIDEAN, "LVK's cosmology"),  # These were reweighted after the prior was stored.
        ("gwtc4", COMOVING, "LVK's cosmology"),
        ("gwtc4", None, "LVK's cosmology"),
        ("gwtc4", EUCLIDEAN, "components"),
    ],
)
def test_the_prior_of_each_release(tmp_path, ending, stored, case):
    sibling = {"samples": some_samples(1), "priors": {"luminosity_distance": stored} if stored else {}}
    write_quickly(tmp_path / lvk_name(EVENT, ending), mixed() | {"C01:IMRPhenomXPHM": sibling})
    assert_proportional(load_events(tmp_path)[EVENT].prior, bilbys_density(bilbys_priors(case), SAMPLES))


@pytest.mark.parametrize("family", ["AlignedSpin", "Uniform"])
def test_aligned_spins_with_no_information_become_uniform_and_isotropic(tmp_path, family):
    import bilby

    bilby.core.utils.random.seed(1)
    prior = bilby.gw.prior.AlignedSpin() if family == "AlignedSpin" else bilby.core.prior.Uniform(-1, 1)
    samples = {name: column for name, column in some_samples(count=40_000).items() if name[:2] not in ("a_", "ti")}
    samples |= {"chi_1": prior.sample(40_000), "chi_2": prior.sample(40_000)}
    priors = bilbys_priors("components")
    path = write_with_bilby(tmp_path, EVENT, samples, priors | {"chi_1": prior, "chi_2": prior}, "hdf5")
    event = load_events(path, max_samples=40_000)[EVENT]
    weights = event.mass_1_detector * event.luminosity_distance_mpc**2 / event.prior
    assert event.a_1 * event.cos_tilt_1 == pytest.approx(samples["chi_1"])
    for column, span in ((event.a_1, (0, 1)), (event.cos_tilt_2, (-1, 1))):
        shares = np.histogram(column, 4, span, weights=weights)[0] / weights.sum()
        assert shares == pytest.approx([0.25] * 4, abs=0.02)


@pytest.mark.parametrize(
    ("labels", "chosen"),
    [
        (["C01:IMRPhenomXPHM", "C01:Mixed", "C01:SEOBNRv4PHM"], "C01:Mixed"),
        (["C00:Mixed", "C00:NRSur7dq4", "C00:Mixed+XO4a"], "C00:NRSur7dq4"),
        (["C00:IMRPhenomXPHM-SpinTaylor", "C00:SEOBNRv5PHM"], "C00:IMRPhenomXPHM-SpinTaylor"),
        (["C00:IMRPhenomXPHM:LowSpin", "C00:Mixed:HighSpin", "C00:Mixed:LowSpin"], "C00:Mixed:HighSpin"),
    ],
)
def test_the_label_is_the_lvks_choice_unless_another_is_given(tmp_path, labels, chosen):
    analyses = {label: {"samples": some_samples(seed)} for seed, label in enumerate(labels)}
    write_quickly(tmp_path / lvk_name(EVENT, "gwtc4"), analyses)
    for asked, read in ((None, chosen), (labels[-1], labels[-1]), ({EVENT: labels[0]}, labels[0])):
        assert load_events(tmp_path, label=asked)[EVENT].a_1 == pytest.approx(analyses[read]["samples"]["a_1"])


def test_an_event_counts_once_and_its_neighbour_is_another(tmp_path):
    write_quickly(tmp_path / lvk_name("GW190521_030229", "cosmo", "GWTC2p1"), mixed(0))
    write_quickly(tmp_path / lvk_name("GW190521_030229", "nocosmo", "GWTC2p1"), mixed(1))
    write_quickly(tmp_path / lvk_name("GW190521_074359", "nocosmo", "GWTC2p1"), mixed(2))
    write_quickly(tmp_path / lvk_name("GW190521_074359", "cosmo", "GWTC3p0"), mixed(3))
    (tmp_path / "README.md").write_text("mine")
    with pytest.warns(AssumptionWarning) as caught:
        events = load_events(tmp_path)
    assert [str(one.message).partition(":")[0] for one in caught] == ["events_counted_once", "files_not_read"]
    assert list(events) == ["GW190521", "GW190521_074359"]
    assert [event.a_1[0] for event in events.values()] == [some_samples(seed)["a_1"][0] for seed in (1, 3)]


def test_the_full_names_of_early_events_lead_to_gwoscs_names(data):
    with (data / "gwosc_events.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if "_" not in row["commonName"]]
    assert len(rows) == 15
    for row in rows:
        time = Time(float(row["GPS"]), format="gps").utc
        assert event_name_in(time.strftime("GW%y%m%d_%H%M%S")) == row["commonName"]


def test_thinning_is_seeded_and_fair(tmp_path):
    samples = some_samples(count=20_000)
    samples["mass_1"].sort()  # as a Mixed analysis has one waveform's samples and then another's
    write_quickly(tmp_path / lvk_name(EVENT), {"C01:Mixed": {"samples": samples | {"mass_2": samples["mass_1"] / 2}}})
    first, again, other = (
        load_events(tmp_path, max_samples=500, seed=seed)[EVENT].mass_1_detector for seed in (1, 1, 2)
    )
    assert (len(set(first)), list(first) == list(again), list(first) == list(other)) == (500, True, False)
    assert stats.ks_2samp(first, samples["mass_1"]).pvalue > 0.01
    assert len(load_events(tmp_path)[EVENT].prior) == 5000


def test_only_the_needed_columns_are_read(tmp_path):
    samples = some_samples(count=20_000) | {f"other_{number}": np.zeros(20_000) for number in range(200)}
    path = write_quickly(tmp_path / lvk_name(EVENT), {"C01:Mixed": {"samples": samples}})
    tracemalloc.start()
    load_events(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 4


@pytest.mark.parametrize(("name", "frame"), [("samples.csv", "source"), ("samples.h5", "detector")])
def test_a_mocks_table_of_samples_loads(o3, tmp_path, name, frame):
    flags = ["-n", 3, "--posterior-samples", 50, "--posteriors", tmp_path / name, "--posterior-frame", frame]
    gwpdet("detections", "gwtc3_bbh", *flags)
    events = load_events(tmp_path / name)
    drawn = o3.detections(population="gwtc3_bbh", n_detections=3, posterior_samples=50).posteriors
    assert list(events) == ["0", "1", "2"]
    assert ("mass_1_source" if frame == "source" else "mass_1_detector") in events["2"]
    assert events["2"].mass_ratio == pytest.approx(drawn[2].mass_ratio)


@pytest.fixture
def table(tmp_path):
    rows = ["GW150914,35,30,", "GW190426_190642,105,76,4.1", f"{EVENT},34,29,1e-5", "GW200115_042309,5.9,1.4,1e-5"]
    path = tmp_path / "gwosc.csv"
    path.write_text("\n".join(["commonName,mass_1_source,mass_2_source,FAR", *rows]))
    return path


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "events").mkdir()
    for seed, name in enumerate(["GW150914_095045", "GW190426_190642", EVENT]):
        write_quickly(tmp_path / "events" / lvk_name(name), mixed(seed))
    return tmp_path / "events"


def test_the_table_leaves_out_events_above_the_threshold_and_says_so(folder, table):
    with pytest.warns(AssumptionWarning, match="events_above_threshold.*GW190426_190642"):
        events = load_events(folder, event_table=table)
    assert list(events) == ["GW150914", EVENT]
    assert [candidate.name for candidate in events.missing] == ["GW200115_042309"]
    with warnings.catch_warnings(action="error"):
        assert len(load_events(folder, event_table=table, far_threshold=5)) == 3
    with pytest.warns(AssumptionWarning, match="events_excluded.*GW150914"):
        events = load_events(folder, event_table=table, exclude=["GW150914_095045", "GW200115"])
    assert (list(events), events.missing) == ([EVENT], [])


def truncate(folder):
    path = folder / lvk_name(EVENT)
    path.write_bytes(path.read_bytes()[:9000])


def add(name, label="mine", prior=None, **columns):
    priors = {} if prior is None else dict([prior])
    return lambda folder: write_quickly(
        folder / name, {label: {"samples": some_samples(9) | columns, "priors": priors}}
    )


OTHER = "GW200224_222234"
BAD_INPUT = {
    "an empty folder": (lambda folder: [path.unlink() for path in folder.iterdir()], {}, "events holds no event file"),
    "a truncated file": (truncate, {}, f"{EVENT}.*truncated"),
    "an empty file": (lambda folder: (folder / lvk_name(OTHER)).touch(), {}, OTHER),
    "truncated JSON": (
        lambda folder: (folder / "a_result.json").write_text('{"posterior": {'),
        {},
        "a_result.*truncated",
    ),
    "an unfinished download": (lambda folder: (folder / f"{OTHER}.h5.part").touch(), {}, f"only file of {OTHER}"),
    "an unknown label": (None, {"label": "C01:Best"}, "GW150914.*no analysis.*C01:Best.*only 'C01:Mixed'"),
    "a label for no event": (None, {"label": {OTHER: "C01:Mixed"}}, f"label.*{OTHER}"),
    "no prior": (add(f"{OTHER}.h5"), {}, f"{OTHER}.h5.*Give distance_prior"),
    "a renamed _cosmo file": (
        add(f"{OTHER}.h5", "C01:IMRPhenomXPHM", ("luminosity_distance", EUCLIDEAN)),
        {},
        f"{OTHER}.h5.*Give distance_prior",
    ),
    "an unknown prior": (
        add(f"{OTHER}.h5", prior=("luminosity_distance", "Gaussian(mu=40, sigma=7)")),
        {"distance_prior": "comoving"},
        f"{OTHER}.h5.*luminosity_distance is 'Gaussian'",
    ),
    "code for a prior": (
        add(f"{OTHER}.h5", prior=("luminosity_distance", "__import__('sys').exit(3)")),
        {},
        f"{OTHER}.h5.*density we do not know",
    ),
    "a prior in the source frame": (
        add(f"{OTHER}.h5", prior=("mass_1_source", "Uniform(minimum=5, maximum=90)")),
        {"distance_prior": "comoving"},
        f"{OTHER}.h5.*mass_1_source",
    ),
    "a prior that no file takes": (None, {"distance_prior": "comoving"}, "distance_prior.*has euclidean"),
    "a copy": (lambda folder: shutil.copy(folder / lvk_name(EVENT), folder / f"{EVENT}.h5"), {}, f"{EVENT}.*twice"),
    "a copy under another name": (
        lambda folder: shutil.copy(folder / lvk_name(EVENT), folder / lvk_name(OTHER)),
        {},
        f"{OTHER}.*twice",
    ),
    "a short name beside the full one": (add("GW200129.h5"), {}, "may be the same event as GW200129.h5"),
    "a NaN": (add(lvk_name(OTHER), a_1=np.full(200, np.nan)), {}, f"{OTHER}.*a_1 must hold one finite"),
    "a misspelt exclusion": (None, {"exclude": ["GW150915"]}, "exclude.*GW150915"),
    "a threshold with no table": (None, {"far_threshold": 0.25}, "far_threshold needs event_table"),
}


@pytest.mark.parametrize("case", BAD_INPUT)
def test_bad_input_names_the_file_and_the_cause(folder, case):
    spoil, options, message = BAD_INPUT[case]
    if spoil:
        spoil(folder)
    with pytest.raises(InvalidInputError, match=message):
        load_events(folder, **options)


def test_a_prior_that_is_given_serves_only_the_files_that_need_it(folder):
    add(f"{OTHER}.h5")(folder)
    details = load_events(folder, distance_prior="comoving").details
    assert (details[OTHER].distance_prior, details[EVENT].distance_prior) == ("comoving", "euclidean")


def test_an_event_that_the_table_lacks_is_refused(folder, table):
    add(lvk_name(OTHER))(folder)
    with pytest.raises(InvalidInputError, match=f"{OTHER}.*false-alarm rate is unknown"):
        load_events(folder, event_table=table)
