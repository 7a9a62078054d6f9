"""Simulated catalogues, against built-in populations and against quadrature with SciPy's and astropy's functions."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from catalogues.test_volumes import MASSES, ROWS, STARS, born_at, quadrature, stars
from gwpdet import Client, InvalidInputError, LimitError
from gwpdet.catalogues import shells
from gwpdet.io import opening
from support import as_lists, codes, gwpdet

KAPPA = {"model": "power_law", "kappa": 2.7, "z_max": 1.9}
POPULATION = {
    "mass": {"model": "log_normal", "m1": 30, "m2": 12, "sigma": 0.2},
    "spin": {"model": "uniform", "a1_max": 0.9, "a2_max": 0.9},
    "redshift": KAPPA,
}
GRIDS = [
    {"chirp_mass_source": [0, 14, 16, 19, 100], "redshift": [0, 0.3, 0.6, 3]},
    {"mass_1_source": [0, 30, 200], "mass_ratio": [0, 0.4, 1], "chi_eff": [-1, -0.2, 0.05, 0.3, 1]},
]
COMPAS_FIT = {"mean": 0.025, "slope": -0.049, "sigma": 1.129, "sigma_slope": 0.048, "skew": -1.778}
RATES_AT = [0, 0.2, 1, 4]


def drawn(count, rng, mean_count=None):
    """From POPULATION, with weights that add up to one on average."""
    columns = {f"mass_{n}_source": mass * np.exp(0.2 * rng.standard_normal(count)) for n, mass in ((1, 30), (2, 12))}
    columns |= {name: rng.uniform(0, 0.9, count) for name in ("a_1", "a_2")}
    columns |= {name: rng.uniform(-1, 1, count) for name in ("cos_tilt_1", "cos_tilt_2")}
    return columns | {"weight": np.full(count, 1 / (mean_count or count))}


def simulated(count=600, seed=0):
    rng = np.random.default_rng(seed)
    columns = drawn(count, rng) | {"weight": rng.random(count), "delay_time_myr": 10 ** rng.uniform(1, 4.3, count)}
    columns["cos_tilt_2"][::3] = np.nan
    return columns | {
        "metallicity": 1e-4 * 300 ** rng.random(count),
        "channel": rng.choice(["CE", "stable", "3"], count),
    }


EVERYTHING = {
    "model": "gwtc3",
    "formation": STARS,
    "metallicity": COMPAS_FIT | {"sampled": [1e-4, 0.03]},
    "mass_evolved": 2e7,
    "formation_rate": 1.5e7,
    "merger_rate_at": RATES_AT,
    "bins": GRIDS,
    "group_by": "channel",
}


def numbers(tree):
    if isinstance(tree, dict):
        return [x for key in sorted(tree) for x in numbers(tree[key])]
    return [x for item in tree for x in numbers(item)] if isinstance(tree, list) else [np.nan if tree is None else tree]


def totals_of(answer):
    names = ("total", "total_error", "n_effective", "total_model_error", "expected_detections", "merger_rate")
    return numbers({name: answer[name] for name in (*names, "by_run", "by_group", "binned")})


@pytest.mark.parametrize("has_tilts", [True, False])
def test_a_catalogue_gives_its_populations_volume_bins_and_rate(o3, has_tilts):
    rows = {name: c for name, c in drawn(20_000, np.random.default_rng(1)).items() if has_tilts or "tilt" not in name}
    ours = o3.sensitive_vt(rows, evolution=KAPPA, bins=GRIDS, merger_rate_at=RATES_AT)
    theirs = o3.efficiency(population=POPULATION, bins=GRIDS)
    assert abs(ours.total - theirs.sensitive_vt) < 3 * ours.total_error
    assert ours.total_model_error == pytest.approx(theirs.model_error, rel=0.15)
    assert ours.merger_rate == pytest.approx([1, 1.2**2.7, 2**2.7, 0])
    for own, other in zip(ours.binned, theirs.binned, strict=True):
        assert np.sum(other.sensitive_vt) == pytest.approx(theirs.sensitive_vt, rel=0.003)
        pulls = np.subtract(own.sensitive_vt, other.sensitive_vt) / np.hypot(own.error, other.error)
        assert np.abs(pulls).max() < 3


def test_the_stated_errors_are_the_scatter_over_catalogues_of_poisson_size(o3):
    rng = np.random.default_rng(2)
    sizes = rng.poisson(100, 400)
    rows = drawn(sizes.sum(), rng, 100) | {"run": np.repeat(np.arange(400), sizes)}
    answer = o3.sensitive_vt(rows, evolution=KAPPA, group_by="run", bins={"redshift": [0.5, 3]}, merger_rate_at=[1])
    pairs = [
        [(g.total, g.total_error), (*g.binned.sensitive_vt, *g.binned.error), (*g.merger_rate, *g.merger_rate_error)]
        for g in answer.by_group.values()
    ]
    values, errors = np.transpose(pairs)
    assert values.std(axis=1) == pytest.approx(errors.mean(axis=1), rel=0.1)


def skew_normal(z):
    """SciPy's distribution of ln Z, whose location is found by integrating for the mean of Z."""
    z = np.minimum(z, 20)
    scale, x = 1.129 * 10 ** (0.048 * z), np.linspace(-10, 10, 2001)
    widths = np.geomspace(1.1, 11, 400)
    means = np.trapezoid(stats.skewnorm.pdf(x, -1.778) * np.exp(widths[:, None] * x), x)
    location = np.log(0.025 * 10 ** (-0.049 * z)) - np.interp(scale, widths, np.log(means))
    return stats.skewnorm(-1.778, location, scale)


def share_between(low, high):
    z = np.expm1(np.linspace(0, np.log(21), 500))
    shares = skew_normal(z).cdf(np.log(high)) - skew_normal(z).cdf(np.log(low))
    return lambda birth: np.interp(birth, z, shares)


TABLE = {
    "z": [0, 1, 2.5, 8],
    "metallicity": [1e-4, 1e-3, 0.02],
    "rate": [[0, 1, 9], [1, 9, 30], [20, 30, 5], [3, 0, 0]],
}


def in_table(log_metallicity):
    by_z = [np.interp(log_metallicity, np.log(TABLE["metallicity"]), row) for row in TABLE["rate"]]
    return lambda birth: np.interp(birth, TABLE["z"], by_z, right=0)


def in_tables_bin(birth):
    logs = np.linspace(np.log(1e-4), np.log(2e-3), 300)
    return integrate.trapezoid([in_table(log)(birth) for log in logs], logs, axis=0)


def with_stars(factor):
    return lambda birth: stars(birth) * (birth < 20) * factor(birth)


def law(sampled):
    return {"formation": STARS, "metallicity": COMPAS_FIT | {"sampled": sampled}}


HISTORIES = {
    "skewed": (law([1e-4, 0.03]), lambda: with_stars(lambda z: np.log(300) * skew_normal(z).pdf(np.log(1e-3)))),
    "grid": (law({"grid": [4e-3, 1e-3, 1e-5]}), lambda: with_stars(lambda z: 3 * share_between(1e-4, 2e-3)(z))),
    "end of a grid": (law({"grid": [1e-3, 4e-3]}), lambda: with_stars(lambda z: 2 * share_between(1e-300, 2e-3)(z))),
    "one value": (law({"grid": [1e-3], "limits": [1e-30, 1]}), lambda: with_stars(np.ones_like)),
    "table": (
        {"star_formation": TABLE | {"sampled": [1e-4, 0.01]}},
        lambda: lambda z: np.log(100) * in_table(np.log(1e-3))(z),
    ),
    "between a table's points": (
        {"star_formation": TABLE | {"metallicity": [1e-4, 1e-3, 0.02], "sampled": [1e-4, 0.01]}},
        lambda: lambda z: np.log(100) * in_table(np.log(3e-3))(z),
    ),
    "table on a grid": (
        {"star_formation": TABLE | {"sampled": {"grid": [1e-3, 4e-3]}}},
        lambda: lambda z: 2 * in_tables_bin(z),
    ),
}


@pytest.mark.parametrize("name", HISTORIES)
@pytest.mark.parametrize("delay", [0.05, 7])
def test_rates_and_volumes_are_those_of_quadrature(o3, name, delay):
    options, rate = HISTORIES[name][0], HISTORIES[name][1]()
    binaries = MASSES | {"delay_time_gyr": delay, "metallicity": 3e-3 if name.startswith("between") else 1e-3}
    scale = {"mass_evolved": 4.0} | ({"formation_rate": 1.0} if "formation" in options else {})
    ours = o3.sensitive_vt(binaries, **options, **scale, merger_rate_at=RATES_AT)
    direct = quadrature(o3, "o3", lambda z: rate(born_at(z, delay)))
    assert ours.sensitive_vt == pytest.approx(direct, rel=0.005)
    assert ours.expected_detections == pytest.approx(direct.sum() / 4, rel=0.005)
    assert ours.merger_rate == pytest.approx(ROWS / 4 * rate(born_at(np.array(RATES_AT), delay)), rel=0.005, abs=1e-4)


def test_groups_runs_and_bins_add_up(o3):
    answer = o3.sensitive_vt(rows := simulated(), **EVERYTHING)
    assert answer.total == pytest.approx(rows["weight"] @ answer.sensitive_vt)
    assert answer.expected_detections == pytest.approx(0.75 * answer.total)
    assert list(answer.by_group) == ["3", "CE", "stable"]
    for part in (answer, *answer.by_group.values()):
        assert sum(run.total for run in part.by_run.values()) == pytest.approx(part.total)
        assert [np.sum(grid.sensitive_vt) for grid in part.binned] == pytest.approx([part.total] * 2)
    for figure in (lambda g: g.merger_rate, lambda g: g.total_error**2, lambda g: g.binned[1].expected_detections):
        assert np.sum([figure(group) for group in answer.by_group.values()], axis=0) == pytest.approx(
            np.array(figure(answer))
        )
    alone = o3.sensitive_vt(rows, **EVERYTHING | {"model": "o2"})
    assert answer.by_run.o2.total == pytest.approx(alone.total, rel=0.005)
    assert answer.by_run.o2.total_model_error == pytest.approx(alone.total_model_error, rel=0.1)


def test_a_cells_model_error_is_its_scatter_over_the_draws(o3):
    rows, options = drawn(30, np.random.default_rng(0)), {"model": "gwtc4", "bins": {"redshift": [0, 0.2, 0.5, 0.8, 3]}}
    best = o3.sensitive_vt(rows, **options).binned
    draws = [o3.sensitive_vt(rows, model_draw=draw, **options).binned.sensitive_vt for draw in range(1, 33)]
    assert best.model_error == pytest.approx(np.std(draws, axis=0) / best.sensitive_vt, rel=0.25)


def test_every_way_in_gives_the_same_totals(o3, server, tmp_path, monkeypatch):
    frame = pd.DataFrame(simulated(150)).sort_values("channel")  # so that the first parts lack some groups
    whole = o3.sensitive_vt(frame, **EVERYTHING)
    with Client(server.url, rows_per_request=40) as client:
        answers = [client.sensitive_vt(frame, **EVERYTHING)]
    for binaries in (frame.to_dict("list"), frame.to_dict("records")):
        for padding in ("", " " * 600_000):  # a large body has its own parser
            body = json.dumps({"binaries": binaries} | EVERYTHING) + padding
            answers.append(server.post("/vt", content=body).json())
    query = {name: value if isinstance(value, str) else json.dumps(value) for name, value in EVERYTHING.items()}
    answers.append(
        server.post("/vt", content=frame.to_csv(index=False), params=query, headers={"Content-Type": "text/csv"}).json()
    )

    monkeypatch.setattr(opening, "_CELLS_IN_A_CHUNK", 500)
    frame.to_parquet(tmp_path / "in.parquet", index=False)
    (tmp_path / "options.json").write_text(json.dumps(EVERYTHING))
    flags = [part for flag in ("--formation", "--metallicity", "--bins") for part in (flag, tmp_path / "options.json")]
    flags += ["--model", "gwtc3", "--mass-evolved", 2e7, "--formation-rate", 1.5e7, "--merger-rate-at", "0,0.2,1,4"]
    for more in ((), ("--url", server.url)):
        gwpdet(
            "predict", tmp_path / "in.parquet", *flags, "--group-by", "channel", "--summary", tmp_path / "s.json", *more
        )
        answers.append(json.loads((tmp_path / "s.json").read_text()))
    for answer in answers:
        assert totals_of(answer) == pytest.approx(totals_of(whole), rel=1e-5, nan_ok=True)
        assert codes(answer) == codes(whole)


def test_mock_detections_follow_the_bins(backend):
    rows, options = simulated(200), EVERYTHING | {"model": "o3+o5"}
    totals = backend.sensitive_vt(rows, **options)
    mock = backend.detections(binaries=rows, n_detections=6000, **options | {"bins": None, "merger_rate_at": None})
    assert mock.expected_detections == pytest.approx(totals.expected_detections)
    assert mock.group == rows["channel"][mock.row].tolist()
    m1, m2, z = (mock.binaries[name] for name in ("mass_1_source", "mass_2_source", "redshift"))
    assert m1 + m2 == pytest.approx((rows["mass_1_source"] + rows["mass_2_source"])[mock.row])
    aligned = (mock.binaries[f"a_{n}"] * mock.binaries[f"cos_tilt_{n}"] * m for n, m in ((1, m1), (2, m2)))
    values = {"chirp_mass_source": (m1 * m2) ** 0.6 / (m1 + m2) ** 0.2, "mass_1_source": m1, "mass_ratio": m2 / m1}
    values |= {"redshift": np.minimum(z, 2.9), "chi_eff": sum(aligned) / (m1 + m2)}
    for grid, binned in zip(GRIDS, totals.binned, strict=True):
        counts, shares = (
            np.histogramdd([values[axis] for axis in grid], list(grid.values()))[0],
            np.array(binned.sensitive_vt),
        )
        assert stats.chisquare(counts[shares > 0], 6000 * shares[shares > 0] / shares.sum()).pvalue > 0.001
    assert stats.binomtest(mock.run.count("o3"), 6000, totals.by_run.o3.total / totals.total).pvalue > 0.001


def test_mock_detections_keep_given_angles_and_take_a_rate(o3):
    rows = {"mass_1_source": [30, 30], "mass_2_source": [25, 25], "cos_inclination": [1, 0.1]}
    totals, mock = o3.sensitive_vt(rows), o3.detections(binaries=rows, rate={"value": 400})
    assert mock.expected_detections == pytest.approx(200 * totals.total)
    assert (
        stats.poisson.interval(0.999, mock.expected_detections)[0] < mock.n_detections < 1.2 * mock.expected_detections
    )
    assert mock.binaries.cos_inclination == pytest.approx(np.array([1, 0.1])[mock.row])
    assert stats.binomtest(mock.row.count(1), mock.n_detections, totals.sensitive_vt[1] / totals.total).pvalue > 0.001
    population = {"mass": {"model": "log_normal", "m1": 30, "m2": 25, "sigma": 0}, "spin": {"model": "zero"}}
    expected = o3.efficiency(population=population | {"redshift": {"model": "power_law", "kappa": 0, "z_max": 3}})
    one = o3.detections(binaries={"mass_1_source": 30, "mass_2_source": 25}, n_detections=0)
    assert one.efficiency == pytest.approx(expected.efficiency, rel=0.005)


def test_mock_detections_from_the_command(o3, tmp_path):
    pd.DataFrame(rows := simulated(40)).to_csv(tmp_path / "in.csv", index=False)
    printed = gwpdet("detections", tmp_path / "in.csv", "--binaries", "-n", 30, "--group-by", "channel").stdout
    table, expected = (
        pd.read_csv(io.StringIO(printed), dtype={"group": str}),
        o3.detections(binaries=rows, n_detections=30, group_by="channel"),
    )
    assert (table.row.tolist(), table.group.tolist()) == (expected.row, expected.group)


PAIR = {"mass_1_source": 30, "mass_2_source": 25, "delay_time_gyr": 1}
POSYDON_GRID = [0.0142 * z for z in (1e-4, 1e-3, 0.01, 0.1, 0.2, 0.45, 1, 2)]


def test_rows_that_are_alike_on_a_grid_give_what_all_the_stars_give(o3):
    rows = PAIR | {"metallicity": POSYDON_GRID, "weight": 1 / 8}
    on_grid = o3.sensitive_vt(rows, **law({"grid": POSYDON_GRID}))
    assert on_grid.total == pytest.approx(o3.sensitive_vt(PAIR, formation=STARS).total, rel=1e-4)
    assert "metallicity_sampling" not in codes(on_grid)


@pytest.mark.parametrize(
    ("metallicities", "is_noted"),
    [
        (POSYDON_GRID, True),
        (np.repeat(POSYDON_GRID[1:3], 3), True),
        (np.geomspace(1e-3, 2e-3, 300), True),
        (np.linspace(1e-5, 0.028, 300), True),
        (1.42e-6 * 2e4 ** np.random.default_rng(0).random(300) ** 2, False),
        ([1e-4, 0.003, 0.01], False),
    ],
)
def test_the_sampling_is_judged_over_the_whole_table(server, metallicities, is_noted):
    with Client(server.url, rows_per_request=max(len(metallicities) // 8, 1)) as client:
        answer = client.sensitive_vt(PAIR | {"metallicity": np.sort(metallicities)}, **law(POSYDON_GRID[::7]))
    assert ("metallicity_sampling" in codes(answer)) == is_noted


def test_a_row_that_dominates_and_a_redshift_that_is_not_used_get_notes(backend):
    rows = {"mass_1_source": 30, "mass_2_source": 25, "weight": np.append(24_000, np.ones(1000))}
    answer = backend.sensitive_vt(rows | {"redshift": 0.2})
    assert answer.total_error / answer.total == pytest.approx(0.96, abs=0.001)
    assert {"few_effective_samples", "distance_ignored"} <= codes(answer)
    assert not {"few_effective_samples", "distance_ignored"} & codes(
        backend.sensitive_vt(rows | {"weight": np.ones(1001)})
    )


@pytest.mark.parametrize(
    ("columns", "options", "words"),
    [
        ({"weight": 1e308}, {}, "weight, row 0"),
        ({"metallicity": 0.01}, law([5e-324, 1]), "metallicity.sampled"),
        ({"metallicity": 0.01}, law([1e-4, 1e-3, 1e-2]), "grid"),
        ({"metallicity": 0.005}, law({"grid": [1e-3, 1e-2]}), "sampled grid"),
        ({"metallicity": [1e-3, 2e-3, 4e-3] * 30}, law([1e-4, 0.03]), "90 rows have only 3"),
        ({"metallicity": 1e-3}, law([1e-3]), "give formation alone"),
        ({}, {"star_formation": TABLE | {"sampled": {"grid": [0.01]}}}, "give their range"),
        ({}, {"rate_prior": "uniform"}, "needs n_observed"),
        ({}, {"mass_evolved": 1e6}, "formation"),
        ({}, {"formation": STARS, "mass_evolved": 1e6}, "formation_rate"),
        ({}, {"star_formation": TABLE | {"sampled": [1e-3, 0.01]}, "formation_rate": 1, "mass_evolved": 1}, "already"),
        ({}, {"star_formation": TABLE | {"sampled": [1e-3, 0.01], "z": [0, 1]}}, "2 lists"),
        ({}, {"group_by": "channel"}, "no column is named 'channel'"),
        ({"id": list(range(1001))}, {"group_by": "id"}, "1,000 different values"),
        ({}, {"compas_cuts": True}, "Optimistic_CE"),
    ],
)
def test_a_request_that_cannot_be_right_is_refused_for_its_cause(o3, server, columns, options, words):
    with pytest.raises(InvalidInputError, match=words):
        o3.sensitive_vt(PAIR | columns, **options)
    response = server.post("/vt", {"binaries": as_lists(PAIR | columns)} | options)
    assert (response.status_code, words in response.json()["detail"]) == (422, True)


def test_too_many_cells_are_refused_at_once(backend):
    bins = {"mass_1_source": list(range(101)), "redshift": list(range(51))}
    with pytest.raises(LimitError, match=r"bins: needs 105,000 cells, and the limit is 100,000"):
        backend.sensitive_vt(PAIR | {"id": np.arange(21)}, bins=bins, group_by="id")


def test_one_label_in_two_spellings(backend):
    answer = backend.sensitive_vt(PAIR | {"kind": [3, 3.0, "3.0", "é", "e\u0301 ", "CE", "ce", None]}, group_by="kind")
    assert {label: round(own.n_effective) for label, own in answer.by_group.items()} == {
        "": 1,
        "3": 3,
        "CE": 1,
        "ce": 1,
        "é": 2,
    }
    assert "similar_groups" in codes(answer)


def test_rows_that_merge_only_where_they_are_barely_seen_are_rough_but_hold_nothing(o3, monkeypatch):
    rng = np.random.default_rng(1)
    mass_1 = rng.uniform(5, 100, 1000)
    rows = {"mass_1_source": mass_1, "mass_2_source": mass_1 * rng.uniform(0.2, 1, 1000)}
    rows |= {"delay_time_myr": 30 * 400 ** rng.random(1000), "metallicity": 1e-4 * 300 ** rng.random(1000)}
    narrow = {"mean": 0.035, "slope": -0.23, "sigma": 0.39, "sampled": [0.0001, 0.03]}
    usual = o3.sensitive_vt(rows, model="o4b", formation=STARS, metallicity=narrow)
    monkeypatch.setattr(shells, "_USUAL_NODES", 140)
    fine = o3.sensitive_vt(rows, model="o4b", formation=STARS, metallicity=narrow)

    assert usual.total == pytest.approx(fine.total, rel=5e-4)
    is_rough = ~np.isclose(usual.sensitive_vt, fine.sensitive_vt, rtol=0.02, atol=0)
    assert 0 < fine.sensitive_vt[is_rough].sum() < 0.005 * fine.total
    misses = np.abs(np.log(usual.sensitive_vt[is_rough] / fine.sensitive_vt[is_rough]))
    assert not (misses > usual.model_error[is_rough]).any()
