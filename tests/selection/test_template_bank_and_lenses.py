"""Binaries that are lighter than the searches' templates, and ones that a lens has magnified."""

import jax
import numpy as np
import pytest

from gwpdet import Client, InvalidInputError
from gwpdet.integrations.jax import JaxEmulator
from selection.test_where_a_population_ends import RISING, by_quadrature
from support import codes, gwpdet

LIGHT = {"mass_1_source": 0.5, "mass_2_source": 0.5}
SOME_LIGHT = {"mass_1_source": [0.5, 1, 30], "mass_2_source": [0.5, 1, 25]}


def population(lightest, heaviest):
    mass = {"model": "power_law", "alpha": -1, "m1_min": lightest, "m1_max": heaviest, "beta_q": 1, "m2_min": lightest}
    return {"mass": mass, "redshift": RISING | {"z_max": 2}}


@pytest.mark.parametrize("model", ["o3", "o4a", "o4b", "gwtc5"])
def test_below_the_bank_there_is_no_probability(backend, model):
    answer = backend.evaluate(SOME_LIGHT | {"redshift": 0.005}, model=model)
    assert (np.isnan(answer.pdet).tolist(), answer.in_domain.tolist()) == ([True, False, False], [False, True, True])
    assert "below_template_bank" in codes(answer)
    assert backend.predict(LIGHT | {"redshift": 1.0}, model=model) < 1e-9  # redshift takes it into the bank


@pytest.mark.parametrize("model", ["o2", "o5", "et"])
def test_a_cut_on_snr_has_no_bank(o3, model):
    assert o3.predict(LIGHT | {"redshift": 0.002}, model=model) > 0.3
    assert o3.sensitive_vt(LIGHT, model=model).total > 0


def test_a_total_with_many_detections_there_is_refused(backend):
    for call in (
        lambda: backend.sensitive_vt(LIGHT, model="o4a"),
        lambda: backend.sensitive_vt(LIGHT, model="o3+et"),
        lambda: backend.sensitive_vt(SOME_LIGHT | {"kind": ["primordial", "a", "a"]}, group_by="kind"),
        lambda: backend.efficiency(population=population(0.3, 1.5), model="o4a"),
        lambda: backend.detections(population=population(0.3, 1.5), n_detections=1),
        lambda: backend.injections(population=population(0.3, 1.5), n_samples=256),
    ):
        with pytest.raises(InvalidInputError, match="where the searches' templates end"):
            call()


def test_a_total_with_few_stands_and_its_light_rows_and_cells_are_null(o3, server):
    bins = {"mass_1_source": [0.3, 0.9, 3, 100]}
    with Client(server.url, rows_per_request=1) as row_by_row:
        for backend in (o3, row_by_row):
            answer = backend.sensitive_vt(SOME_LIGHT, bins=bins)
            assert np.isnan(answer.sensitive_vt).tolist() == [True, False, False]
            assert [cell is None for cell in answer.binned.sensitive_vt] == [True, False, False]
            assert answer.total == pytest.approx(np.nansum(answer.sensitive_vt), rel=1e-4)
    cells = o3.efficiency(population=population(0.3, 60), bins={"mass_1_source": [0.3, 0.9, 10, 100]}).binned
    assert [cell is None for cell in cells.sensitive_vt] == [True, False, False]
    assert set(o3.detections(binaries=SOME_LIGHT, n_detections=50).row) == {2}


def test_the_command_prints_no_total_that_leaves_them_out():
    table = "mass_1_source,mass_2_source,redshift,weight\n0.5,0.5,0.005,1\n30,25,0.4,1\n"
    assert "weight × pdet: unknown" in gwpdet("predict", "-", stdin=table).stderr


@pytest.mark.slow
def test_jax_gives_nan_there():
    emulator = JaxEmulator("o4a")
    binaries = {name: np.array(column, float) for name, column in SOME_LIGHT.items()}
    assert np.isnan(jax.jit(emulator.predict)(binaries | {"redshift": 0.005})).tolist() == [True, False, False]
    assert np.isnan(jax.jit(lambda b: emulator.sensitive_vt(b).sensitive_vt)(binaries)).tolist() == [True, False, False]
    assert np.isnan(emulator.efficiency(population=population(0.3, 1.5)))


@pytest.mark.parametrize("model", ["o4a", "et"])
@pytest.mark.parametrize(("mass", "magnification"), [(10, 100), (1.4, 3000), (40, 10), (10, 0.3), (30, 1)])
def test_a_magnified_binarys_volume(o3, model, mass, magnification):
    binary = {"mass_1_source": mass, "mass_2_source": mass, "magnification": magnification}
    expected = by_quadrature(o3, model, np.ones_like, 100, binary)
    assert o3.sensitive_vt(binary, model=model).total == pytest.approx(expected, rel=0.005)


def test_its_mock_detections_lie_as_far_as_it_is_seen(backend):
    binary = {"mass_1_source": 10, "mass_2_source": 10, "magnification": 100}
    mock = backend.detections(binaries=binary, n_detections=2000, model="o4a")
    nearby = by_quadrature(backend, "o4a", np.ones_like, 2, binary) / by_quadrature(
        backend, "o4a", np.ones_like, 100, binary
    )
    assert np.mean(mock.binaries.redshift < 2) == pytest.approx(nearby, abs=0.04)
    assert np.median(backend.predict(mock.binaries, model="o4a")) > 0.5


def test_a_population_with_no_spins_says_so(o3):
    assert "zero_spin_assumed" in codes(o3.efficiency(population=population(5, 50)))
    assert "zero_spin_assumed" not in codes(o3.efficiency(population=population(5, 50) | {"spin": {"model": "zero"}}))
