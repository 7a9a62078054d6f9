"""Inputs on which tools of this kind have failed. Values called `about` are the published network's."""

import tracemalloc

import numpy as np
import pyarrow as pa
import pytest

from gwpdet import InvalidInputError
from gwpdet.cli.annotate import TableJob, annotate_all
from gwpdet.populations.reference import FIDUCIAL
from gwpdet.populations.registry import MODELS
from support import ONE, random_binaries


def test_masses_are_redshifted_once(backend):
    source = backend.predict(ONE)
    assert backend.predict({"mass_1_detector": 42, "mass_2_detector": 35, "redshift": 0.4}) == pytest.approx(source)
    assert source == pytest.approx(0.156, rel=0.15)


def test_forty_is_not_taken_for_gpc(backend):
    masses = {"mass_1": 1.4, "mass_2": 1.4}
    with pytest.raises(InvalidInputError, match="Was Mpc meant"):
        backend.predict(masses | {"luminosity_distance": 40})
    assert backend.predict(masses | {"luminosity_distance_mpc": 40})[0] > 0.7


def test_swapping_the_bodies_changes_nothing(backend):
    heavy_first = {"mass_1": 30, "mass_2": 10, "a_1": 0.8, "a_2": 0.1, "tilt_1": 0.4, "redshift": 0.3}
    light_first = {"mass_1": 10, "mass_2": 30, "a_1": 0.1, "a_2": 0.8, "tilt_2": 0.4, "redshift": 0.3}
    assert backend.predict(light_first) == pytest.approx(backend.predict(heavy_first))
    assert backend.predict(heavy_first | {"mass_1": 10, "mass_2": 30}) != pytest.approx(
        backend.predict(heavy_first), rel=0.05
    )


def test_detections_do_not_reappear_far_away(backend):
    answer = backend.evaluate({"mass_1": 35, "mass_2": 35, "redshift": 10})
    assert answer.pdet[0] < 1e-6
    assert not answer.in_domain[0]


def test_a_row_has_one_answer_in_any_batch(backend):
    binaries = random_binaries(300, angles=())
    batch = backend.predict(binaries)
    assert np.array_equal(backend.predict(binaries), batch)
    order = np.random.default_rng(0).permutation(300)
    assert backend.predict({name: c[order] for name, c in binaries.items()}) == pytest.approx(batch[order], abs=1e-9)
    for row in range(0, 300, 37):
        assert backend.predict({name: c[row] for name, c in binaries.items()})[0] == pytest.approx(batch[row], abs=1e-9)


def test_edge_on_is_like_its_neighbours(backend):
    p = backend.predict(ONE | {"redshift": 0.15, "inclination": np.pi / 2 + np.array([-0.01, 0, 0.01])})
    assert p[1] > 0.1
    assert p == pytest.approx(p[1], rel=1e-3)


@pytest.mark.parametrize(("name", "other"), [("ra", 2.5), ("dec", -0.1), ("psi", 0.8), ("tilt_1", 2.8)])
def test_bilbys_angles_are_used(backend, name, other):
    binary = ONE | {"a_1": 0.8, "tilt_1": 0.2, "ra": 1, "dec": 0.8, "psi": 0.1, "iota": 1.3, "redshift": 0.25}
    assert backend.predict(binary | {name: other}) != pytest.approx(backend.predict(binary), rel=1e-3)
    assert backend.predict(binary, fill="draw", seed=1) == backend.predict(binary, fill="draw", seed=2)


@pytest.mark.parametrize(("field", "value"), [("redshift", -0.1), ("a_1", 1.5), ("sin_declination", -1.1)])
def test_an_impossible_value_is_named_with_its_row(backend, field, value):
    with pytest.raises(InvalidInputError) as refusal:
        backend.predict(ONE | {field: [0.1, 0.2, value]})
    assert [(fault.field, fault.row) for fault in refusal.value.errors] == [(field, 2)]


def test_a_million_binaries_at_a_hundred_redshifts_go_in_small_parts(o3):
    table = pa.table({"mass_1_source": np.full(10**6, 30.0), "mass_2_source": np.full(10**6, 25.0)})
    parts = annotate_all(o3, TableJob(redshifts=tuple(np.linspace(0.01, 1, 100))), iter([table]))
    tracemalloc.start()
    sizes = [next(parts).table.num_rows for _ in range(4)]
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert max(sizes) < 10**6
    assert peak < 2**28  # one column of the whole grid would be three times this


@pytest.mark.parametrize("slope", ["alpha", "beta_q"])
def test_a_slope_of_minus_one_is_ordinary(backend, slope):
    below, at, above = backend.efficiency(
        hyperparameters=[FIDUCIAL | {slope: -1 + step} for step in (-0.01, 0, 0.01)], gradient=True
    ).results
    assert at.efficiency == pytest.approx((below.efficiency + above.efficiency) / 2, rel=1e-3)
    assert at.gradient[slope] == pytest.approx((above.efficiency - below.efficiency) / 0.02, rel=0.02)


def test_z_max_changes_the_efficiency_and_not_the_volume(backend):
    near, far = (backend.efficiency(hyperparameters=FIDUCIAL | {"z_max": z}) for z in (1.5, 1.9))
    assert near.efficiency > 1.8 * far.efficiency
    assert near.sensitive_vt == pytest.approx(far.sensitive_vt, rel=0.005)


def test_madau_dickinson_has_gwpopulations_kappa():
    model = MODELS["redshift"]["madau_dickinson"]
    log_rate = model(gamma=2.7, kappa=5.6, z_peak=1.9).log_rate(np, np.array([0, 1.5]))
    assert np.exp(log_rate[1] - log_rate[0]) == pytest.approx(8.29, abs=0.005)
    assert "(1 + z_peak))^(+kappa)" in model.model_json_schema()["description"]


def test_a_positive_alpha_is_answered_with_a_note(backend):
    answer = backend.efficiency(hyperparameters=FIDUCIAL | {"alpha": 3.4})
    assert answer.efficiency > backend.efficiency(hyperparameters=FIDUCIAL).efficiency
    assert "rising_mass_function" in {note.code for note in answer.notes}


@pytest.mark.parametrize(("method", "n_samples"), [("importance", None), ("hybrid", 2**14), ("direct", 2**16)])
def test_the_reported_error_matches_the_scatter_over_seeds(o3, method, n_samples):
    answers = [o3.efficiency(hyperparameters=FIDUCIAL, method=method, n_samples=n_samples, seed=s) for s in range(40)]
    reported = np.sqrt(np.mean([answer.error**2 for answer in answers]))
    assert 1 / 1.5 < np.std([answer.efficiency for answer in answers], ddof=1) / reported < 1.5
