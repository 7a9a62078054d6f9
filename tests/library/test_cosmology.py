import pickle
import subprocess
import sys
from typing import get_args

import astropy.cosmology
import numpy as np
import pytest

from gwpdet import InvalidInputError
from gwpdet.cosmology import FlatCosmology, cosmology_for
from gwpdet.named_cosmologies import NAMED_COSMOLOGIES, AstropyName
from support import ONE


@pytest.mark.parametrize(
    ("choice", "universe"),
    [
        ("Planck15", astropy.cosmology.Planck15),
        ("WMAP9", astropy.cosmology.WMAP9),
        (FlatCosmology(H0=67.9, Om0=0.3065), astropy.cosmology.FlatLambdaCDM(67.9, 0.3065)),
    ],
)
def test_the_tables_are_astropys(choice, universe):
    z, ours = np.geomspace(1e-5, 100, 57), cosmology_for(choice)
    distance = universe.luminosity_distance(z).to_value("Gpc")
    assert ours.luminosity_distance(z) == pytest.approx(distance, rel=1e-5)
    assert ours.redshift(distance) == pytest.approx(z, rel=1e-5)
    assert ours.redshift_at_comoving(distance / (1 + z)) == pytest.approx(z, rel=1e-4)
    volume = 4 * np.pi * universe.differential_comoving_volume(z).to_value("Gpc3/sr")
    assert ours.volume_element(z) == pytest.approx(volume, rel=1e-5)


@pytest.mark.parametrize("name", get_args(AstropyName))
def test_a_named_cosmology_expands_as_astropys_does(name):
    z, ours, universe = np.geomspace(1e-7, 1e4, 57), NAMED_COSMOLOGIES[name], getattr(astropy.cosmology, name)
    assert ours.H0 * np.reciprocal(ours.inverse_expansion(z)) == pytest.approx(universe.H(z).value, rel=1e-10)


def test_a_first_answer_imports_none_of_the_slowest_libraries():
    program = f"import sys, gwpdet; gwpdet.Emulator().evaluate({ONE}); print(*sys.modules)"
    imported = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "onnxruntime" in imported
    assert not {"astropy", "scipy", "pandas", "jax"} & set(imported)


def test_dark_energy_and_modified_propagation():
    import wcosmo

    z, universe = np.geomspace(1e-3, 10, 30), astropy.cosmology.FlatwCDM(60, 0.4, w0=-0.7)
    ours = cosmology_for(FlatCosmology(H0=60, Om0=0.4, w0=-0.7, Xi0=1.8, n=1.5))
    expected = universe.luminosity_distance(z).to_value("Gpc") * (1.8 - 0.8 / (1 + z) ** 1.5)
    assert ours.luminosity_distance(z) == pytest.approx(expected, rel=1e-5)
    assert ours.lookback(z) == pytest.approx(universe.lookback_time(z).to_value("Gyr"), rel=1e-5)
    theirs = np.asarray(wcosmo.differential_comoving_volume(z, 60, 0.4, -0.7, method="analytic"))
    assert ours.volume_element(z) == pytest.approx(4 * np.pi * theirs / 1e9, rel=1e-4)


def test_any_flat_astropy_cosmology_works_in_process_and_simple_ones_travel(o3, client):
    def at_its_distance(universe):
        distance = universe.luminosity_distance(0.4).value
        return o3.predict({"mass_1_detector": 42, "mass_2_detector": 35, "luminosity_distance_mpc": distance})

    unusual = astropy.cosmology.Flatw0waCDM(60, 0.3, w0=-0.9, wa=0.4)
    assert o3.predict(ONE, cosmology=unusual) == pytest.approx(at_its_distance(unusual), rel=1e-4)
    for universe in (astropy.cosmology.Planck18, astropy.cosmology.FlatwCDM(60, 0.3, w0=-0.8)):
        assert client.predict(ONE, cosmology=universe) == pytest.approx(at_its_distance(universe), rel=1e-4)
    assert client.predict(ONE, cosmology="Planck15_LAL") == o3.predict(ONE, cosmology={"H0": 67.9, "Om0": 0.3065})
    refused = (
        (client, unusual, "cannot be sent"),
        (o3, astropy.cosmology.LambdaCDM(H0=70, Om0=0.3, Ode0=0.5), "must be flat"),
    )
    for backend, universe, words in (*refused, (client, {"H0": 70, "Om0": 0.3, "Xi0": 0.02, "n": 8}, "distance falls")):
        with pytest.raises(InvalidInputError, match=words):
            backend.predict(ONE, cosmology=universe)


def test_a_cosmology_can_be_sent_to_another_process():
    """A campaign of more than one shard is simulated in a pool."""
    copy = pickle.loads(pickle.dumps(planck := cosmology_for("Planck15")))
    assert copy.xp is np
    assert copy.is_same_as(planck)
