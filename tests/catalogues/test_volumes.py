"""Each binary's VT, against direct quadrature over /pdet with astropy's volumes and times."""

import io

import numpy as np
import pandas as pd
import pytest
from astropy.cosmology import Planck15
from scipy import stats

from gwpdet import Client, InvalidInputError
from support import MODELS, NEXT_DETECTORS, codes

MASSES = {
    "mass_1_source": np.array([1.2, 2, 8, 10, 35, 90, 150, 300, 300]),
    "mass_2_source": np.array([1, 1.4, 1.4, 8, 30, 70, 15, 100, 300]),
}
ROWS = len(MASSES["mass_1_source"])
Z = np.concatenate([[0], np.geomspace(1e-4, 100, 6000)])
LOOKBACK, VOLUME = Planck15.lookback_time(Z).value, Planck15.comoving_volume(Z).to_value("Gpc3")
STARS = {"model": "madau_dickinson", "gamma": 2.7, "kappa": 5.6, "z_peak": 1.9}
METALS = {"mean": 0.035, "slope": -0.23, "sigma": 0.39, "sampled": [1e-4, 0.03]}


def stars(z):
    return (1 + z) ** 2.7 * (1 + 2.9**-5.6) / (1 + ((1 + z) / 2.9) ** 5.6)


def born_at(z, delay_gyr):
    return np.interp(np.interp(z, Z, LOOKBACK) + delay_gyr, LOOKBACK, Z, right=1e3)


def quadrature(emulator, name, rate=np.ones_like, binaries=MASSES):
    total = 0
    for run in emulator.card(name).get("runs") or [name]:
        card = emulator.card(run)
        edges = np.concatenate([[0], np.geomspace(1e-4, card.domain.redshift_max, 5000)])
        z, shells = (edges[1:] + edges[:-1]) / 2, np.diff(np.interp(edges, Z, np.cbrt(VOLUME)) ** 3)
        grid = {key: np.repeat(column, len(z)) for key, column in binaries.items()} | {"redshift": np.tile(z, ROWS)}
        p = emulator.predict(grid, model=run).reshape(ROWS, -1)
        total = total + card.observing_time_yr * (p * rate(z) * shells / (1 + z)).sum(axis=1)
    return total


@pytest.mark.parametrize("name", [*MODELS, "gwtc4", "o3+o5"])
@pytest.mark.parametrize("spins", [{}, {"a_1": np.full(ROWS, 0.9), "cos_tilt_1": np.ones(ROWS)}], ids=["none", "high"])
def test_a_constant_and_an_evolving_rate(o3, name, spins):
    binaries = MASSES | spins
    assert o3.sensitive_vt(binaries, model=name).sensitive_vt == pytest.approx(
        quadrature(o3, name, binaries=binaries), rel=0.005
    )
    evolving = o3.sensitive_vt(binaries, model=name, evolution={"model": "power_law", "kappa": 2.7, "z_max": 100})
    assert evolving.sensitive_vt == pytest.approx(quadrature(o3, name, lambda z: (1 + z) ** 2.7, binaries), rel=0.005)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("delay", [0.01, 3, 9, 12, 13.3])
def test_a_delay_that_cuts_the_rate_off(o3, name, delay):
    ours = o3.sensitive_vt(MASSES | {"delay_time_gyr": delay}, model=name, formation=STARS | {"z_max": 10})
    direct = quadrature(o3, name, lambda z: stars(born_at(z, delay)) * (born_at(z, delay) < 10))
    assert ours.sensitive_vt == pytest.approx(direct, rel=0.005)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("metallicity", "delay"), [(0.02, 0.1), (0.004, 5), (2e-4, 11), (2e-4, 12.8), (1e-3, 8)])
def test_a_metallicity_that_only_early_stars_had(o3, name, metallicity, delay):
    def rate(z):
        birth = born_at(z, delay)
        log_median = np.log(0.035) - 0.23 * np.log(10) * birth - 0.39**2 / 2
        return stars(birth) * (birth < 20) * stats.norm.pdf(np.log(metallicity), log_median, 0.39) * np.log(300)

    binaries = MASSES | {"delay_time_myr": 1000 * delay, "metallicity": metallicity}
    ours = o3.sensitive_vt(binaries, model=name, formation=STARS, metallicity=METALS)
    negligible = 1e-6 * o3.sensitive_vt(MASSES, model=name).sensitive_vt
    direct = quadrature(o3, name, rate)
    assert (np.abs(ours.sensitive_vt - direct) <= 0.005 * direct + negligible).all(), ours.sensitive_vt / direct
    assert "metallicity_not_sampled" in codes(ours)


@pytest.mark.parametrize("name", NEXT_DETECTORS)
@pytest.mark.parametrize("delay", [0.003, 0.1, 2])
def test_the_first_stars(o3, name, delay):
    """Their formation peaks near z = 17, and starts at z = 50."""
    first = {"model": "madau_dickinson", "gamma": 4, "kappa": 8, "z_peak": 17}
    binaries = MASSES | {"delay_time_gyr": delay}

    def rate(z):
        birth = born_at(z, delay)
        return (1 + birth) ** 4 / (1 + ((1 + birth) / 18) ** 8) * (birth < 50)

    ours = o3.sensitive_vt(binaries, model=name, formation=first | {"z_max": 50})
    negligible = 1e-6 * ours.sensitive_vt.max()
    assert ours.sensitive_vt == pytest.approx(quadrature(o3, name, rate), rel=0.005, abs=negligible)
    assert "z_max_truncates" not in codes(ours)
    assert "z_max_truncates" in codes(o3.sensitive_vt(binaries, model=name, formation=first))
    assert "z_max_truncates" not in codes(o3.sensitive_vt(binaries, model=name, formation=STARS))


def test_a_table_of_births_is_taken_as_given(o3):
    burst = {"model": "tabulated", "z": [0, 1, 1.01, 2, 2.01, 20], "rate": [0, 0, 5e7, 5e7, 0, 0]}
    ours = o3.sensitive_vt(MASSES | {"delay_time_gyr": 7.8}, formation=burst).sensitive_vt
    direct = quadrature(o3, "o3", lambda z: np.interp(born_at(z, 7.8), burst["z"], burst["rate"]))
    assert ours[2:] == pytest.approx(direct[2:], rel=0.005)


def test_the_total_and_every_way_in(o3, client, server):
    binaries = MASSES | {"weight": np.arange(ROWS) + 0.5, "delay_time_myr": np.linspace(10, 9000, ROWS)}
    ours, theirs = (backend.sensitive_vt(binaries, model="gwtc4", formation=STARS) for backend in (o3, client))
    assert np.array_equal(ours.sensitive_vt, theirs.sensitive_vt)
    weighted = binaries["weight"] * ours.sensitive_vt
    draws = [o3.sensitive_vt(binaries, model="gwtc4", formation=STARS, model_draw=k).total for k in range(1, 33)]
    assert ours.total_model_error == pytest.approx(np.std(draws) / ours.total, rel=0.1)
    with Client(server.url, rows_per_request=2) as in_parts:
        joined = in_parts.sensitive_vt(binaries, model="gwtc4", formation=STARS)
    for answer in (ours, theirs, joined):
        assert answer.total == pytest.approx(weighted.sum())
        assert answer.total_model_error == pytest.approx(ours.total_model_error, rel=1e-4)
    csv = {"Content-Type": "text/csv", "Accept": "text/csv"}
    response = server.post("/vt?model=gwtc4", content=pd.DataFrame(binaries).to_csv(index=False), headers=csv)
    assert "delay_times_ignored" in response.headers["Gwpdet-Notes"]
    assert pd.read_csv(io.StringIO(response.text)).sensitive_vt.to_numpy() == pytest.approx(
        o3.sensitive_vt(MASSES, model="gwtc4").sensitive_vt
    )


def test_in_jax(o3):
    import jax

    from gwpdet.integrations.jax import JaxEmulator

    binaries = MASSES | {"delay_time_gyr": np.linspace(0.1, 9, ROWS), "metallicity": np.geomspace(0.02, 0.003, ROWS)}
    history = {"formation": STARS, "metallicity": METALS}
    with jax.enable_x64():
        traced = jax.jit(lambda columns: JaxEmulator().sensitive_vt(columns, **history).sensitive_vt)(binaries)
    assert np.asarray(traced) == pytest.approx(o3.sensitive_vt(binaries, **history).sensitive_vt, rel=1e-3)


@pytest.mark.parametrize(
    ("columns", "options", "words"),
    [
        ({}, {"formation": STARS}, "delay_time_myr"),
        ({"delay_time_myr": -1}, {"formation": STARS}, "delay_time_myr, row 0"),
        ({"delay_time_myr": 1}, {"formation": STARS, "evolution": STARS}, "evolution"),
        ({"delay_time_myr": 1}, {"metallicity": METALS}, "formation"),
        ({"delay_time_myr": 1}, {"formation": STARS, "metallicity": METALS}, "metallicity"),
        ({"delay_time_myr": 1, "metallicity": 0.5}, {"formation": STARS, "metallicity": METALS}, "sampled limits"),
    ],
)
def test_what_a_history_lacks_is_named(backend, columns, options, words):
    with pytest.raises(InvalidInputError, match=words):
        backend.sensitive_vt(MASSES | columns, **options)
