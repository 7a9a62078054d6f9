import astropy.cosmology
import numpy as np
import pytest

from gwpdet.cosmology import FlatCosmology, cosmology_for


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
