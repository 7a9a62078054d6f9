"""The integrals behind counts and volumes, against plain Monte Carlo, and the reader of tables of volumes."""

import astropy.cosmology
import numpy as np
import pytest
from scipy import stats

from gwpdet import InvalidInputError
from gwpdet.selection.reach import reach_table
from gwpdet_training.evidence.fixed_chi_eff import chi_eff_density, spins_given_chi_eff
from gwpdet_training.evidence.volume_table import read_volume_table
from gwpdet_training.evidence.volumes import binned_volumes, read_volumes
from gwpdet_training.evidence_recipe import Volumes
from gwpdet_training.workspace import Workspace

HEADER = "mass_1_min,mass_1_max,mass_2_min,mass_2_max,z_min,z_max,vt,sigma\n"
SPINS = ("a_1", "a_2", "cos_tilt_1", "cos_tilt_2")


def isotropic(count, rng):
    return dict(zip(SPINS, rng.uniform([[0], [0], [-1], [-1]], 1, (4, count)), strict=True))


def chi_eff(spins, q):
    return (spins["a_1"] * spins["cos_tilt_1"] + q * spins["a_2"] * spins["cos_tilt_2"]) / (1 + q)


@pytest.mark.parametrize(("chi", "q"), [(0.4, 0.9), (-0.1, 0.3)])
def test_spins_at_a_given_chi_eff_are_a_slice_of_isotropic_ones(chi, q):
    rng = np.random.default_rng(0)
    plain = isotropic(1_000_000, rng)
    near = np.abs(chi_eff(plain, q) - chi) < 0.005
    u = {name: rng.random(5000) for name in SPINS}
    drawn = spins_given_chi_eff(np.full(5000, chi), np.full(5000, q), 1, u)
    assert chi_eff(drawn, q) == pytest.approx(chi, abs=1e-5)
    assert min(stats.ks_2samp(drawn[name], plain[name][near]).pvalue for name in SPINS) > 1e-3
    assert chi_eff_density(np.array([chi]), np.array([q]), 1)[0] == pytest.approx(near.mean() / 0.01, rel=0.04)


@pytest.mark.parametrize("layer", ["z", "chi_eff"])
def test_a_cells_volume(o3, tmp_path, layer):
    (tmp_path / "a.csv").write_text(HEADER.replace("z_m", f"{layer}_m") + "30,36,30,36,0.25,0.3,1,1\n")
    source = read_volumes(Volumes(file="a.csv", kappa=2, spin_max=1), Workspace(tmp_path, tmp_path))
    run = o3.store.get("o3")
    ours = binned_volumes(source, {"o3": 2.0}, reach_table(run), 1).expected({"o3": run})[0]

    rng, count = np.random.default_rng(0), 2_000_000
    mass_2, mass_1 = np.sort(30 * 1.2 ** rng.random((2, count)), axis=0)
    low, high = (0.25, 0.3) if layer == "z" else (0, 2)
    rows = isotropic(count, rng) | {"mass_1_source": mass_1, "mass_2_source": mass_2}
    kept = np.arange(count) < 50_000 if layer == "z" else np.abs(chi_eff(rows, mass_2 / mass_1) - 0.275) < 0.025
    z = low + (high - low) * (np.arange(kept.sum()) + 0.5) / kept.sum()
    volume = 4 * np.pi * astropy.cosmology.Planck15.differential_comoving_volume(z[::100]).to_value("Gpc3/sr")
    p = o3.predict({name: column[kept] for name, column in rows.items()} | {"redshift": z})
    plain = 2 * np.log(1.2) ** 2 / 2 * (high - low) * np.mean(p * np.interp(z, z[::100], volume) * (1 + z))
    assert ours == pytest.approx(plain * (1 if layer == "z" else 0.05), rel=0.015)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "must name mass_1_min"),
        (HEADER, "no cells"),
        (HEADER.replace(",", ":") + "5:6:5:6:0:1:1:1", "must name mass_1_min"),
        (HEADER.replace("vt", "vt [Mpc3 yr]") + "5,6,5,6,0,1,1,1", "vt: states a unit"),
        (HEADER + "5,6,5,6,0,1,1", "line 2, .* has 7 cells"),
        (HEADER + "\n5,6,5,6,0,1,nan,1", "vt, row 0: must be a number"),
        (HEADER + "5,6,5,6,0,1,1,0", "sigma must be positive"),
        (HEADER + "5,6,7,8,0,1,1,1", "mass_2_min no more than"),
        (HEADER + "5,6,5,6,0,1,1,1\n" * 2, "row 1: the cell is given twice"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InvalidInputError, match=f"a.csv.*{words}"):
        read_volume_table(tmp_path / "a.csv")


@pytest.mark.parametrize("delimiter", ",;\t|")
def test_a_spreadsheets_error_is_no_comment(tmp_path, delimiter):
    text = "# A comment\nmass_1_min,mass_1_max,mass_2_min,mass_2_max,z_min,z_max,vt,sigma\n10,20,5,10,0,1,2.5,0.1\n"
    (path := tmp_path / "cells.csv").write_text(text.replace(",", delimiter))
    assert read_volume_table(path).vt.tolist() == [2.5]
    path.write_text(f"{text}#DIV/0!,40,5,10,0,1,3,0.1\n".replace(",", delimiter))
    with pytest.raises(InvalidInputError, match=r"mass_1_min, row 1: .*#DIV/0!"):
        read_volume_table(path)
