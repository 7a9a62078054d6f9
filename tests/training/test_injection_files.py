"""Small files in the LVK's layouts, drawn from a known population with a known efficiency."""

import os

import h5py
import numpy as np
import pytest

from gwpdet import InvalidInputError
from gwpdet.cosmology import cosmology_for
from gwpdet.injections.lvk_files import read_injection_file
from gwpdet.populations.population import Population
from gwpdet_training.injections.sources import read_sources
from gwpdet_training.recipe import InjectionFile, read_recipe
from gwpdet_training.workspace import Workspace
from training.lvk_files import GENERATED, PARENT, WRITERS, campaign, write_o4a_by_months

COSMOLOGY = cosmology_for("Planck15")


@pytest.mark.parametrize("layout", WRITERS)
def test_each_layout_gives_its_rows_and_their_density(tmp_path, layout):
    rows = campaign(500)
    WRITERS[layout](tmp_path / "a.h5", rows)
    injections = read_injection_file(tmp_path / "a.h5", COSMOLOGY)
    assert np.array_equal(injections.found, rows["far"] < 1)
    assert np.array_equal(read_injection_file(tmp_path / "a.h5", COSMOLOGY, far_threshold=0.1).found, rows["far"] < 0.1)
    assert (injections.generated, injections.time_yr) == (GENERATED, pytest.approx(0.5))
    assert injections.weights(Population.parse(PARENT), COSMOLOGY) == pytest.approx(1, rel=2e-3)
    assert injections.binaries.cos_inclination == pytest.approx(np.cos(rows["inclination"]))
    assert injections.binaries.luminosity_distance_gpc == pytest.approx(rows["distance"] / 1000)
    assert (injections.binaries.right_ascension is None) == layout.endswith("mixture")


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda file: file["injections"].pop("sampling_pdf"), "lacks sampling_pdf"),
        (lambda file: file["injections"].pop("spin2y"), "lacks spin2y"),
        (lambda file: [node.attrs.pop("total_generated") for node in (file, file["injections"])], "total_generated"),
        (lambda file: file.move("injections", "other"), "no group `injections`"),
    ],
)
def test_what_is_missing_is_named(tmp_path, damage, words):
    WRITERS["o3"](tmp_path / "a.h5", campaign(50))
    with h5py.File(tmp_path / "a.h5", "a") as file:
        damage(file)
    with pytest.raises(InvalidInputError, match=words):
        read_injection_file(tmp_path / "a.h5", COSMOLOGY)


def rows_for(recipe, folder, **settings):
    recipe = read_recipe(recipe).model_copy(update={"injections": [InjectionFile(file="a.h5", **settings)]})
    return read_sources(recipe, Workspace(folder, folder))[0].whole


def test_each_run_of_the_gwtc3_mixture_is_found_by_its_own_rule(tmp_path):
    rows, names, snr = campaign(600), np.tile([b"o1", b"o2", b"o3"], 200), np.linspace(6, 14, 600)
    WRITERS["o3"](tmp_path / "a.h5", rows | {"far": np.where(names == b"o3", rows["far"], np.inf)})
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["injections"].update(name=names, optimal_snr_net=snr)
        file["injections"].attrs["analysis_time_s"] = 2.000456 * 365.25 * 86400
    found = np.where(names == b"o3", rows["far"] < 1, snr > 10)
    assert np.array_equal(read_injection_file(tmp_path / "a.h5", COSMOLOGY).found, found)
    for place, (name, years) in enumerate({"o1": 0.35501, "o2": 0.73443, "o3": 0.911019}.items()):
        own = rows_for(name, tmp_path)
        assert np.array_equal(own.found, found[place::3])
        assert (own.generated, own.time_yr) == pytest.approx((GENERATED * years / 2.000456, years), rel=1e-4)
        assert own.is_semianalytic == (name != "o3")
    with pytest.raises(InvalidInputError, match=r"no rows of o4a; it has \['o1', 'o2', 'o3'\]"):
        rows_for("o4a", tmp_path, run="o4a")


@pytest.mark.parametrize("has_rows_outside", [True, False])
def test_an_o4_file_gives_the_efficiency_within_the_run(tmp_path, has_rows_outside):
    rows = campaign(20_000)
    write_o4a_by_months(tmp_path / "a.h5", rows)
    if not has_rows_outside:  # as when hopeless injections were dropped
        with h5py.File(tmp_path / "a.h5", "a") as file:
            events = file.pop("events")[()]
            file["events"] = events[(events["time_geocenter"] > 1368975618) & (events["time_geocenter"] < 1389456018)]
    own = rows_for("o4a", tmp_path)
    assert (own.time_yr, own.generated) == pytest.approx((0.64898, 20_000 * 20_480_400 / 23_846_400), rel=1e-4)
    assert own.reweight(Population.parse(PARENT), COSMOLOGY).efficiency == pytest.approx(
        np.mean(rows["far"] < 1), rel=0.03
    )


def test_a_truncated_file(tmp_path):
    WRITERS["o4a"](tmp_path / "a.h5", campaign(500))
    os.truncate(tmp_path / "a.h5", 9000)
    with pytest.raises(InvalidInputError, match=r"a\.h5.*truncated"):
        read_injection_file(tmp_path / "a.h5", COSMOLOGY)


def test_the_real_rows_reweight_to_the_known_efficiencies(real):
    from gwpdet.cosmology import FlatCosmology
    from gwpdet.populations.reference import INJECTION_COSMOLOGY, REFERENCE_POPULATIONS

    cosmology = cosmology_for(FlatCosmology(**INJECTION_COSMOLOGY))
    resolved = real.whole.binaries.redshift > 0.02  # nearer, the file's own prior was interpolated coarsely
    assert real.whole.weights(real.population, cosmology)[resolved] == pytest.approx(1, rel=0.01)
    astrophysical = Population.parse(REFERENCE_POPULATIONS["astrophysical_bbh"])
    assert real.whole.reweight(astrophysical, cosmology).efficiency == pytest.approx(3.415e-4, rel=0.01)
