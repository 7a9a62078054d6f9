"""Small files in the LVK's layouts, drawn from a known population with a known efficiency."""

import os

import h5py
import numpy as np
import pytest

from gwpdet import InvalidInputError
from gwpdet.cosmology import cosmology_for
from gwpdet.populations.population import Population
from gwpdet_training.injections.readers import read_injections
from training.lvk_files import GENERATED, PARENT, WRITERS, campaign

COSMOLOGY = cosmology_for("Planck15")


@pytest.mark.parametrize("layout", WRITERS)
def test_each_layout_gives_its_rows_and_their_density(tmp_path, layout):
    rows = campaign(500)
    WRITERS[layout](tmp_path / "a.h5", rows)
    injections = read_injections(tmp_path / "a.h5", COSMOLOGY)
    assert np.array_equal(injections.found, rows["far"] < 1)
    assert np.array_equal(read_injections(tmp_path / "a.h5", COSMOLOGY, far_threshold=0.1).found, rows["far"] < 0.1)
    assert (injections.generated, injections.time_yr) == (GENERATED, pytest.approx(0.5))
    assert injections.weights(Population.parse(PARENT), COSMOLOGY) == pytest.approx(1, rel=2e-3)
    assert injections.binaries.cos_inclination == pytest.approx(np.cos(rows["inclination"]))
    assert injections.binaries.luminosity_distance_gpc == pytest.approx(rows["distance"] / 1000)
    assert (injections.binaries.right_ascension is None) == (layout == "gwtc4_mixture")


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
        read_injections(tmp_path / "a.h5", COSMOLOGY)


def test_a_truncated_file(tmp_path):
    WRITERS["o4a"](tmp_path / "a.h5", campaign(500))
    os.truncate(tmp_path / "a.h5", 9000)
    with pytest.raises(InvalidInputError, match=r"a\.h5.*truncated"):
        read_injections(tmp_path / "a.h5", COSMOLOGY)


def test_the_real_rows_reweight_to_the_known_efficiencies(real):
    from gwpdet.cosmology import FlatCosmology
    from gwpdet.populations.reference import INJECTION_COSMOLOGY, REFERENCE_POPULATIONS

    cosmology = cosmology_for(FlatCosmology(**INJECTION_COSMOLOGY))
    resolved = real.whole.binaries.redshift > 0.02  # nearer, the file's own prior was interpolated coarsely
    assert real.whole.weights(real.population, cosmology)[resolved] == pytest.approx(1, rel=0.01)
    astrophysical = Population.parse(REFERENCE_POPULATIONS["astrophysical_bbh"])
    assert real.whole.reweight(astrophysical, cosmology).efficiency == pytest.approx(3.415e-4, rel=0.01)
