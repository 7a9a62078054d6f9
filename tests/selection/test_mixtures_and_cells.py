import json
import re
import sys
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from gwpdet import InvalidInputError, LimitError
from gwpdet.io.documents import read_request
from gwpdet.populations.reference import FIDUCIAL
from populations.cases import BASE, CHI_EFF, GWTC3, PAPER_MASS, POPULATIONS
from populations.integrals import redshift_rule
from support import ROOT, codes, gwpdet, run

HOLES = {
    "mass": {"model": "log_normal", "m1": 30, "m2": 25, "sigma": 0.2},
    "spin": CHI_EFF,
    "redshift": {"model": "power_law", "kappa": 3},
}
STARS = {
    "mass": {"model": "log_normal", "m1": 1.4, "m2": 1.3, "sigma": 0.05},
    "redshift": {"model": "power_law", "kappa": 0, "z_max": 0.4},
}
MIXTURE = {"mixture": [HOLES | {"weight": 2}, STARS | {"weight": 800}]}


def test_a_mixtures_counts_are_the_sums_of_its_parts(backend):
    whole = backend.efficiency(population=MIXTURE, rate={"value": 401}, model="gwtc4")
    parts = [backend.efficiency(population=p, rate={"value": r}, model="gwtc4") for p, r in ((HOLES, 1), (STARS, 400))]
    for entry, alone in zip(whole.by_component, parts, strict=True):
        assert entry == pytest.approx({name: alone[name] for name in entry})
    assert whole.expected_detections == pytest.approx(sum(part.expected_detections for part in parts))
    assert whole.sensitive_vt == pytest.approx(whole.expected_detections / 401)
    for name, one in whole.by_run.items():
        assert one.expected_detections == pytest.approx(sum(part.by_run[name].expected_detections for part in parts))
    mergers = sum(part.expected_detections / part.efficiency for part in parts)
    assert (whole.efficiency, whole.z_max) == (pytest.approx(whole.expected_detections / mergers), 1.9)
    draws = [backend.efficiency(population=MIXTURE, model="gwtc4", model_draw=k).efficiency for k in range(1, 33)]
    assert whole.model_error == pytest.approx(np.std(draws) / whole.efficiency, rel=0.1)
    later = backend.efficiency(population=MIXTURE, rate={"value": 400 + 1.2**3, "redshift": 0.2}, model="gwtc4")
    assert later.expected_detections == pytest.approx(whole.expected_detections)


def test_a_mixtures_gradient_has_its_weights(o3):
    gradient = o3.efficiency(population=MIXTURE, gradient=True).gradient.mixture
    heavier = {"mixture": [HOLES | {"weight": 2.002}, MIXTURE["mixture"][1]]}
    change = o3.efficiency(population=heavier).efficiency - o3.efficiency(population=MIXTURE).efficiency
    assert gradient[0].weight == pytest.approx(change / 0.002, rel=0.01)
    assert 2 * gradient[0].weight == pytest.approx(-800 * gradient[1].weight, rel=0.01)


def test_a_mixtures_detections_name_their_part(backend):
    counts = [part.sensitive_vt for part in backend.efficiency(population=MIXTURE).by_component] * np.array([2, 800])
    mocks = backend.detections(population=[MIXTURE] * 30, n_detections=100).results
    labels = np.concatenate([mock.component for mock in mocks])
    assert np.array_equal(labels, np.concatenate([mock.binaries.mass_1_source < 3 for mock in mocks]))
    assert labels.mean() == pytest.approx(counts[1] / counts.sum(), abs=0.03)
    assert len({mock.binaries.redshift[0] for mock in mocks}) == 30


def test_different_requests_scatter_and_one_repeats(o3):
    rate = {"value": 28, "redshift": 0.2}
    mocks = [o3.detections(hyperparameters=FIDUCIAL | {"kappa": 3 + 0.001 * i}, rate=rate) for i in range(40)]
    assert np.var([mock.n_detections for mock in mocks]) == pytest.approx(mocks[0].expected_detections, rel=0.6)
    assert np.array_equal(o3.detections(hyperparameters=FIDUCIAL, rate=rate).binaries.a_1, mocks[0].binaries.a_1)


def test_samples_in_columns_and_a_list_of_rates_give_an_answer_a_row(backend, tmp_path):
    table, rates = pd.DataFrame([FIDUCIAL | {"kappa": kappa} for kappa in (1, 4)]), [{"value": 10}, {"value": 30}]
    rows = [
        backend.efficiency(hyperparameters=dict(row), rate=rate)
        for (_, row), rate in zip(table.iterrows(), rates, strict=True)
    ]
    for samples in (table, table.to_records(index=False), FIDUCIAL | {"kappa": np.array([1, 4])}):
        assert backend.efficiency(hyperparameters=samples, rate=rates).results == rows
    assert backend.efficiency(
        population=BASE | {"redshift": {"model": "power_law", "kappa": [1, 2], "z_max": 1.5}}
    ).results[1] == backend.efficiency(population=BASE)
    table.assign(rate=[10, 30]).to_csv(tmp_path / "samples.csv", index=False)
    printed = json.loads(gwpdet("efficiency", tmp_path / "samples.csv").stdout)["results"]
    assert [row["expected_detections"] for row in printed] == pytest.approx([row.expected_detections for row in rows])


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        ({"population": HOLES | {"tilt": {"model": "isotropic"}}}, "tilt must be left out"),
        ({"population": {"mixture": [STARS | {"weight": 0}]}}, "some weight"),
        (
            {
                "population": {
                    "mixture": [STARS | {"weight": 1, "redshift": {"model": "tabulated", "z": [0, 1], "rate": [0, 1]}}]
                }
            },
            "rate at z = 0",
        ),
        ({"population": [BASE] * 2, "rate": [{"value": 1}] * 3}, "equally long"),
        (
            {"population": BASE | {"mass": BASE["mass"] | {"m1_max": {"value": 80, "slope": -51, "of": "redshift"}}}},
            "at z_max, m1_max",
        ),
        (
            {"population": BASE | {"mass": BASE["mass"] | {"alpha": {"value": 0, "slope": 1, "of": "mass_ratio"}}}},
            "may vary with redshift",
        ),
        ({"population": BASE, "bins": {"mass_ratio": [0, 1], "mass_2_source": [1, 2]}}, "not both"),
        ({"population": BASE, "bins": {"redshift": [1, 0]}}, "must increase"),
        ({"population": BASE, "treshold": 1}, "did you mean '(far|snr)_threshold'"),
        ({"population": "gwtc9_bbh"}, "gwtc4_bbh"),
    ],
)
def test_refusals(backend, request_, words):
    with pytest.raises(InvalidInputError, match=words):
        backend.efficiency(**request_)


def test_too_many_cells(backend):
    with pytest.raises(LimitError, match="160,000 cells"):
        backend.efficiency(population=BASE, bins=dict.fromkeys(("mass_1_source", "redshift"), np.linspace(0, 99, 401)))


@pytest.mark.parametrize("name", ["mixture", "gwtc4", "dip_break", "evolving", "chi_p", "log_normal", "gwtc3_tilt"])
@pytest.mark.parametrize("second", ["mass_2_source", "mass_ratio"])
@pytest.mark.slow
def test_cells_add_up_to_the_whole_and_hold_their_detections(o3, name, second):
    population = POPULATIONS.get(name, MIXTURE)
    edges = {"mass_1_source": [0, 12, 33, 400], second: [0, 15, 400] if second == "mass_2_source" else [0, 0.7, 1]}
    edges |= {"redshift": [0, 0.3, 3]} if second == "mass_2_source" else {"chi_eff": [-1, 0.1, 1]}
    answer = o3.efficiency(population=population, bins=edges)
    cells, errors = np.array(answer.binned.sensitive_vt), np.array(answer.binned.error)
    assert cells.sum() == pytest.approx(answer.sensitive_vt, rel=0.006)
    assert (errors <= 0.01 * cells + 1e-4 * cells.sum()).all()

    mock = o3.detections(population=population, n_detections=30_000).binaries
    q = mock["mass_ratio"] = mock.mass_2_source / mock.mass_1_source
    mock["chi_eff"] = (mock.a_1 * mock.cos_tilt_1 + q * mock.a_2 * mock.cos_tilt_2) / (1 + q)
    counts, expected = (
        np.histogramdd([mock[axis] for axis in answer.binned.axes], list(edges.values()))[0],
        30_000 * cells / cells.sum(),
    )
    assert (np.abs(counts - expected) <= 4 * np.sqrt(expected + 1) + 0.01 * expected).all()


@pytest.mark.slow
def test_bins_give_the_models_own_figures_for_the_real_cells(o3, data):
    from gwpdet.selection.reach import reach_table
    from gwpdet_training.evidence.volumes import binned_volumes, read_volumes
    from gwpdet_training.evidence_recipe import Volumes
    from gwpdet_training.workspace import Workspace

    source = read_volumes(Volumes(file="gwtc4_vt_by_redshift.csv"), Workspace(data, data))
    table, gwtc4 = source.table, o3.store.get("gwtc4")
    times = {one.name: one.observing_time_yr for one in gwtc4.runs}
    scored = binned_volumes(source, times, reach_table(gwtc4), 7).expected({one.name: one for one in gwtc4.runs})

    masses, redshifts = np.geomspace(5, 200, 23), np.unique(table.layer)
    flat = {
        "model": "power_law",
        "alpha": -1,
        "m1_min": 5,
        "m1_max": 200,
        "beta_q": -1,
        "m2_min": 5,
        "pairing": "joint",
    }
    spin = {"model": "uniform", "a1_max": 0.998, "a2_max": 0.998}
    population = {"mass": flat, "spin": spin, "redshift": {"model": "power_law", "kappa": 0, "z_max": 2}}
    binned = o3.efficiency(
        population=population,
        model="gwtc4",
        bins={"mass_1_source": masses, "mass_2_source": masses, "redshift": redshifts},
    ).binned
    places = tuple(
        np.digitize(span.mean(axis=1), axis) - 1
        for span, axis in ((table.mass_1, masses), (table.mass_2, masses), (table.layer, redshifts))
    )
    ours, errors = (np.array(binned[name])[places] * np.log(40) ** 2 / 2 for name in ("sensitive_vt", "error"))
    seen = table.vt > 0
    assert (errors[seen] / ours[seen]).max() < 0.01
    assert np.median(np.abs(scored[seen] / ours[seen] - 1)) < 0.01  # the scoring's own integrals have 256 points a cell
    assert scored.sum() == pytest.approx(ours.sum(), rel=0.002)


def test_evolving_masses_are_each_redshifts_own(o3):
    line = {"value": 20, "slope": 25, "of": "redshift"}
    population = {
        "mass": {"model": "log_normal", "m1": line, "m2": 15, "sigma": 0},
        "redshift": {"model": "power_law", "kappa": 2},
    }
    z, mergers = redshift_rule(1.9, lambda z: 2 * np.log1p(z))
    exact = mergers @ o3.predict({"mass_1_source": 20 + 25 * z, "mass_2_source": 15, "redshift": z}) / mergers.sum()
    assert o3.efficiency(population=population).efficiency == pytest.approx(exact, rel=0.003)

    peak = {"model": "gwtc3_power_law_peak", **GWTC3}
    evolving = population | {"mass": peak | {"lam": line | {"value": 0.01, "slope": 0.2}, "mpp": line}}
    edges, total = np.linspace(0, 1.9, 77), 0
    for low, high in pairwise(edges):
        middle = 0.75 * (high**4 - low**4) / (high**3 - low**3)
        fixed = population | {"mass": peak | {"lam": 0.01 + 0.2 * middle, "mpp": 20 + 25 * middle}}
        total += o3.efficiency(population=fixed, bins={"redshift": [low, high]}).binned.sensitive_vt[0]
    assert o3.efficiency(population=evolving).sensitive_vt == pytest.approx(total, rel=0.005)


def test_neutron_stars_have_their_own_spin_limit_and_a_width_of_0_is_one_value(o3):
    mock = o3.detections(
        population=POPULATIONS["dip_break"] | {"redshift": STARS["redshift"] | {"z_max": 0.05}}, n_detections=3000
    ).binaries
    assert mock.a_2[mock.mass_2_source < 2.5].max() <= 0.4 < mock.a_2[mock.mass_2_source > 2.5].max()
    fixed = o3.detections(
        population=HOLES | {"spin": {"model": "truncated_normal", "mu_chi": 0.7, "sigma_chi": 0}}, n_detections=9
    )
    assert fixed.binaries.a_1 == pytest.approx(0.7)


def test_impossible_pairs_of_chi_eff_and_chi_p_are_noted(o3):
    spin = POPULATIONS["chi_p"]["spin"]
    noted = [
        codes(o3.efficiency(population=HOLES | {"spin": spin | change}))
        for change in ({}, {"mu_chi_eff": 0.8, "mu_chi_p": 0.8})
    ]
    assert ["impossible_spins" in found for found in noted] == [False, True]


@pytest.mark.slow
def test_a_users_own_class_as_the_manual_shows_it(tmp_path):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.DOTALL)
    (tmp_path / "mine.py").write_text(code)
    ours, automatic = map(float, run(sys.executable, tmp_path / "mine.py").stdout.split())
    assert ours == pytest.approx(automatic, rel=0.02)
    assert ours > 0


def test_a_table_of_samples_names_its_bad_row_and_may_hold_the_samplers_columns(o3, tmp_path):
    table = pd.DataFrame([FIDUCIAL] * 3).assign(log_likelihood=-5.0).rename(columns={"kappa": "Kappa"})
    table.to_csv(tmp_path / "samples.csv", index=False)
    request = read_request(tmp_path / "samples.csv")
    assert o3.efficiency(**request).results[2] == o3.efficiency(hyperparameters=FIDUCIAL)
    request["hyperparameters"]["f_iso"][1] = 2.0
    with pytest.raises(InvalidInputError, match="f_iso, row 1"):
        o3.efficiency(**request)


def test_a_parts_z_max_limits_its_integral_and_not_the_rates_definition(o3):
    def count(z_max):
        stars = STARS | {"weight": 800, "redshift": STARS["redshift"] | {"z_max": z_max}}
        mixture, rate = {"mixture": [HOLES | {"weight": 2}, stars]}, {"value": 400 + 1.2**3, "redshift": 0.2}
        return o3.efficiency(population=mixture, rate=rate).expected_detections

    alone = [o3.efficiency(population=part).sensitive_vt for part in (HOLES, STARS)]
    assert [count(0.21), count(0.19)] == pytest.approx([alone[0] + 400 * alone[1]] * 2, rel=1e-3)


@pytest.mark.parametrize(
    ("axis", "value", "below", "above"),
    [
        ("mass_1_source", 30, 10, 40),
        ("mass_2_source", 21, 10, 25),
        ("mass_ratio", 0.7, 0.3, 0.9),
        ("chi_eff", 0, -0.5, 0.5),
        ("chi_eff", 0.3, -0.5, 0.5),
        ("chi_eff", 1, 0.5, None),
    ],
)
def test_a_value_on_an_edge_lies_where_numpy_puts_it(o3, axis, value, below, above):
    population = {"mass": {"model": "log_normal", "m1": 30, "m2": 21, "sigma": 0}, "redshift": BASE["redshift"]}
    if axis == "chi_eff" and value:
        population |= {
            "spin": {"model": "truncated_normal", "mu_chi": value, "sigma_chi": 0},
            "tilt": {"model": "aligned"},
        }
    for edges in ([below, value], *([[below, value, above], [value, above]] if above else [])):
        answer = o3.efficiency(population=population, bins={axis: edges}, mass_1_bins=edges if "1" in axis else None)
        expected = np.histogram([value], edges)[0]
        assert np.divide(answer.binned.sensitive_vt, answer.sensitive_vt) == pytest.approx(expected, abs=0.005)
        assert "1" not in axis or answer.mass_1_shares.population == pytest.approx(expected)


@pytest.mark.parametrize(
    ("mass", "typical"),
    [
        (PAPER_MASS | {"f_peak": 1, "mu_m": 20, "sigma_m": 0.5, "m_low": 60, "delta_m_low": 0.1}, 1520 / 26),
        (PAPER_MASS | {"f_peak": 1, "mu_m": 90, "sigma_m": 0.3, "m_high": 30, "delta_m_high": 0.1}, 36),
    ],
)
def test_shares_add_up_for_a_peak_deep_in_a_taper(o3, mass, typical):
    """The product of two normals is a third, whose mean is `typical`."""
    population = {"mass": {"model": "tapered_power_law_peak", **mass}, "redshift": BASE["redshift"]}
    shares = o3.efficiency(population=population, mass_1_bins=[2, typical, 100]).mass_1_shares
    assert abs(sum(shares.detected) - 1) < 3 * sum(shares.detected_error) < 0.015
    assert shares.population == pytest.approx([0.5, 0.5], abs=0.002)
