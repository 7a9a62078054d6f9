"""A table with its own redshifts is a list of mergers. Its totals are checked against plain sums of its rows' P."""

import io
import json

import h5py
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy import stats

from gwpdet import Client, InvalidInputError, LimitError
from gwpdet.cli import annotate
from gwpdet.selection import probability
from support import ONE, as_lists, codes, gwpdet, outcome, random_binaries

TILTS = ("cos_tilt_1", "cos_tilt_2")
GRIDS = [
    {"mass_1_source": [5, 20, 50, 80], "redshift": [0, 0.2, 0.5, 1]},
    {"chirp_mass_source": [1, 20, 100], "mass_ratio": [0, 0.7, 1], "chi_eff": [-1, -0.1, 0.2, 1]},
]
EVERYTHING = {"model": "gwtc3", "duration_yr": 2, "group_by": "channel", "bins": GRIDS}
FLAGS = ["--model", "gwtc3", "--duration-yr", 2, "--group-by", "channel", "--bins", "grids.json"]
FLAGS += ["--summary", "summary.json"]
STARS = {"model": "madau_dickinson", "gamma": 2.7, "kappa": 5.6, "z_peak": 1.9}


def mergers(count, angles=()):
    rng = np.random.default_rng(1)
    labels = {"weight": rng.uniform(0.5, 3, count), "channel": rng.choice(["agn", "cluster", "field"], count)}
    return random_binaries(count, angles=angles) | labels


def parameters_of(rows):
    return {name: column for name, column in rows.items() if name not in ("weight", "channel")}


def first_stars(count=2000):
    """Mergers that lie much farther than the usual detection of a binary with their masses."""
    rng = np.random.default_rng(0)
    mass_1 = rng.uniform(20, 40, count)
    return {"mass_1_source": mass_1, "mass_2_source": 0.8 * mass_1, "redshift": rng.normal(13, 3, count)}


def totals_of(answer, path=""):
    """Every total, by its path."""
    if isinstance(answer, list):
        answer = dict(enumerate(answer))
    if not isinstance(answer, dict):
        return {path: np.nan if answer is None else answer}
    others = {"pdet", "in_domain", "notes", "model", "rows", "duration_yr"}
    parts = [totals_of(part, f"{path}/{name}") for name, part in answer.items() if name not in others]
    return {place: figure for part in parts for place, figure in part.items()}


def test_totals_groups_runs_and_cells_are_sums_of_weight_times_p(backend):
    rows = mergers(500, TILTS)
    answer = backend.evaluate(rows, **EVERYTHING)
    terms_by_run = {}
    for run in ("o1", "o2", "o3"):
        mergers_in_run = rows["weight"] * backend.card(run).observing_time_yr / 2
        terms_by_run[run] = mergers_in_run * backend.evaluate(parameters_of(rows), model=run).pdet
    terms = sum(terms_by_run.values())

    m1, m2 = rows["mass_1_source"], rows["mass_2_source"]
    aligned = m1 * rows["a_1"] * rows["cos_tilt_1"] + m2 * rows["a_2"] * rows["cos_tilt_2"]
    values = rows | {"chirp_mass_source": (m1 * m2) ** 0.6 / (m1 + m2) ** 0.2, "mass_ratio": m2 / m1}
    values["chi_eff"] = aligned / (m1 + m2)

    assert list(answer.by_group) == ["agn", "cluster", "field"]
    for label, totals in {None: answer, **answer.by_group}.items():
        counts = 1 if label is None else rows["channel"] == label
        assert totals.expected_detections == pytest.approx(np.sum(counts * terms))
        assert totals.expected_detections_error == pytest.approx(np.linalg.norm(counts * terms))
        for run, run_terms in terms_by_run.items():
            assert totals.by_run[run].expected_detections == pytest.approx(np.sum(counts * run_terms))
        for grid, binned in zip(GRIDS, totals.binned, strict=True):
            sample, edges = [values[axis] for axis in grid], list(grid.values())
            in_cells, _ = np.histogramdd(sample, edges, weights=counts * terms)
            variances, _ = np.histogramdd(sample, edges, weights=counts * terms**2)
            assert np.array(binned.expected_detections) == pytest.approx(in_cells)
            assert np.array(binned.expected_detections_error) == pytest.approx(np.sqrt(variances))
            assert np.sum(binned.expected_detections) == pytest.approx(totals.expected_detections)


def test_without_a_duration_the_rows_are_the_runs_own_mergers(backend):
    rows = mergers(50)
    answer = backend.evaluate(rows | {"channel": "one"}, group_by="channel")
    assert answer.expected_detections == pytest.approx(rows["weight"] @ answer.pdet)
    assert "duration_assumed" in codes(answer)
    a_year = backend.evaluate(parameters_of(rows) | {"weight": rows["weight"]}, duration_yr=1)
    assert a_year.expected_detections == pytest.approx(0.911019 * answer.expected_detections)
    assert np.array_equal(a_year.pdet, answer.pdet)
    assert not {"duration_assumed", "columns_ignored"} & codes(a_year)


def test_a_plain_table_gets_the_models_error_only_if_it_asks(backend):
    rows = random_binaries(50, angles=())
    plain, asked = backend.evaluate(rows), backend.evaluate(rows, totals=True)
    for answer in (plain, asked):
        assert answer.expected_detections == pytest.approx(plain.pdet.sum())
        assert answer.expected_detections_error == pytest.approx(np.linalg.norm(plain.pdet))
    assert "total_model_error" in asked.keys() - plain.keys()
    assert "total_model_error" in backend.evaluate(rows | {"weight": 1})
    assert "expected_detections" not in backend.evaluate(rows | {"weight": 1}, totals=False)


@pytest.mark.parametrize(
    ("model", "columns", "more_options"),
    [
        ("o4a", {}, {}),
        ("gwtc3", {}, {}),
        ("gwtc3", {}, {"fill": "draw", "far_threshold": 0.1}),
        ("o3", {"cos_inclination": 0}, {}),
        ("et", {}, {}),
        ("et", {"cos_inclination": [1, np.nan] * 100}, {"snr_threshold": 12}),
    ],
)
def test_the_models_error_is_the_scatter_of_the_total_over_the_draws(o3, model, columns, more_options):
    if model == "et":
        rows, edges = first_stars(200) | columns, [0, 13, 30]
    else:
        rows, edges = random_binaries(200, angles=()) | columns, [0, 0.4, 1]
    options = {"model": model} | more_options
    answer = o3.evaluate(rows, bins={"redshift": edges}, **options)
    by_draw = [o3.evaluate(rows, model_draw=draw, **options).pdet for draw in range(1, 33)]
    in_cells = np.array([np.histogram(rows["redshift"], edges, weights=pdet)[0] for pdet in by_draw])
    floor = min(run.card.least_model_error for run in o3.store.get(model).runs)
    assert answer.total_model_error == pytest.approx(max(np.log(in_cells.sum(axis=1)).std(), floor), rel=0.1)
    assert answer.binned.model_error == pytest.approx(np.maximum(np.log(in_cells).std(axis=0), floor), rel=0.1)


def test_a_row_with_no_tilts_is_shared_among_the_bins_of_chi_eff_as_its_detections_are(o3):
    row = {"mass_1_source": 30, "mass_2_source": 20, "redshift": 0.55, "a_1": 0.9, "a_2": 0.6}
    edges = [-1, -0.2, 0, 0.2, 0.4, 1]
    answer = o3.evaluate(row, bins={"chi_eff": edges})
    cos_1, cos_2 = np.random.default_rng(0).uniform(-1, 1, (2, 40_000))
    pdet = o3.evaluate(row | {"cos_tilt_1": cos_1, "cos_tilt_2": cos_2}).pdet
    expected, _ = np.histogram((30 * 0.9 * cos_1 + 20 * 0.6 * cos_2) / 50, edges, weights=pdet / len(pdet))
    assert answer.binned.expected_detections == pytest.approx(expected, abs=0.02 * expected.sum())
    assert sum(answer.binned.expected_detections) == pytest.approx(answer.pdet[0])


def test_chunks_and_the_service_change_nothing(o3, server, tmp_path, monkeypatch):
    frame = pd.DataFrame(mergers(150)).sort_values("channel")  # so that the first parts lack some groups
    whole = o3.evaluate(frame, **EVERYTHING)
    with Client(server.url, rows_per_request=40) as client:
        answers = [client.evaluate(frame, **EVERYTHING)]
    for binaries in (frame.to_dict("list"), frame.to_dict("records")):
        answers.append(server.post("/pdet", {"binaries": binaries} | EVERYTHING).json())
    as_text = {"content": frame.to_csv(index=False), "headers": {"Content-Type": "text/csv"}}
    answers.append(server.post("/pdet", params=EVERYTHING | {"bins": json.dumps(GRIDS)}, **as_text).json())

    monkeypatch.setattr(probability, "_FEWEST_ROWS_IN_A_BLOCK", 20)
    monkeypatch.setattr(probability, "_MOST_ROWS_IN_A_BLOCK", 50)
    answers.append(o3.evaluate(frame, **EVERYTHING))

    monkeypatch.setattr(annotate, "_CHUNK_POINTS", 60)
    monkeypatch.chdir(tmp_path)
    frame.to_csv("in.csv", index=False)
    (tmp_path / "grids.json").write_text(json.dumps({"bins": GRIDS}))
    for where in ((), ("--url", server.url)):
        gwpdet("predict", "in.csv", *FLAGS, *where)
        answers.append(json.loads((tmp_path / "summary.json").read_text()))
    for answer in answers:
        assert totals_of(answer) == pytest.approx(totals_of(whole), rel=1e-9, nan_ok=True)
        assert codes(answer) == codes(whole)


def test_rows_that_are_no_mergers_or_are_invalid_count_nothing(backend):
    rows = ONE | {"redshift": [0.4, -1, 0.4, 0.4], "weight": [2, 5, np.nan, 7], "Optimistic_CE": [0, 0, 0, 1]}
    answer = backend.evaluate(rows, on_invalid="null", bins={"chi_eff": [-1, 1]})
    assert np.isnan(answer.pdet).tolist() == [False, True, True, False]
    assert [answer.expected_detections] == answer.binned.expected_detections == [pytest.approx(2 * answer.pdet[0])]
    with pytest.raises(InvalidInputError, match="weight, row 2"):
        backend.evaluate(rows | {"redshift": 0.4})
    assert backend.evaluate({name: [] for name in ONE}, bins={"redshift": [0, 1]}).binned.expected_detections == [0]


def test_no_total_leaves_out_many_detections_below_the_template_bank(backend):
    rows = {"mass_1_source": [0.5, 30], "mass_2_source": [0.5, 25], "redshift": [0.005, 0.1]}
    with pytest.raises(InvalidInputError, match="where the searches' templates end"):
        backend.evaluate(rows, duration_yr=1)
    for unasked in (rows, rows | {"weight": 1}):
        assert "expected_detections" not in backend.evaluate(unasked)
    few = backend.evaluate(rows | {"weight": [1, 1000]}, bins={"mass_1_source": [0.1, 1, 100]})
    assert np.isnan(few.pdet[0])
    assert few.binned.expected_detections == [None, pytest.approx(1000 * few.pdet[1])]


def test_the_figure_of_far_mergers_has_them_at_their_own_redshifts(o3, tmp_path):
    rows = first_stars()
    pd.DataFrame(rows | {"channel": ["a", "b"] * 1000}).to_csv(tmp_path / "in.csv", index=False)
    outputs = ["--plot", tmp_path / "a.png", "--summary", tmp_path / "a.json", "-o", tmp_path / "out.csv"]
    printed = gwpdet("predict", tmp_path / "in.csv", "--model", "et", "--group-by", "channel", *outputs).stdout
    pdet = o3.evaluate(rows, model="et").pdet
    assert f"expected detections: {pdet.sum():.0f} ± " in printed
    assert "from 'a': " in printed
    assert "sensitive_vt" not in pd.read_csv(tmp_path / "out.csv")

    drawn = json.loads((tmp_path / "a.json").read_text())["binned"][-1]
    cumulative = np.cumsum([0, *drawn["expected_detections"]])
    assert cumulative[-1] == pytest.approx(pdet.sum())
    median = np.quantile(rows["redshift"], 0.5, weights=pdet, method="inverted_cdf")
    assert np.interp(pdet.sum() / 2, cumulative, drawn["axes"]["redshift"]) == pytest.approx(median, abs=0.1)
    assert 0.02 < (imread(tmp_path / "a.png")[..., 0] < 0.9).mean() < 0.5


@pytest.mark.parametrize("rows", ["", "1.4,1.3,50\n"])
def test_a_list_with_nothing_to_detect_is_drawn(tmp_path, rows):
    gwpdet("predict", "-", "--plot", tmp_path / "a.png", stdin=f"mass_1_source,mass_2_source,redshift\n{rows}")
    assert (tmp_path / "a.png").exists()


@pytest.mark.parametrize("flags", [["--sensitive-vt"], ["--n-observed", 1], ["--drop", "redshift"]])
def test_the_command_gives_volumes_if_they_are_asked_for(o3, tmp_path, flags):
    pd.DataFrame([ONE]).to_csv(tmp_path / "in.csv", index=False)
    command = ["predict", tmp_path / "in.csv", "--summary", tmp_path / "a.json", *flags]
    gwpdet(*command)
    assert json.loads((tmp_path / "a.json").read_text())["total"] == pytest.approx(o3.sensitive_vt(ONE).total)
    assert "--duration-yr: is for a list of mergers" in outcome(*command, "--duration-yr", 1).stderr


@pytest.mark.parametrize("count", [None, 2000])
def test_mock_detections_keep_their_rows_redshifts(backend, count):
    rows = first_stars()
    pdet = backend.evaluate(rows, model="et").pdet
    mock = backend.detections(binaries=rows, model="et", n_detections=count)
    assert np.array_equal(mock.binaries.redshift, rows["redshift"][mock.row])
    assert mock.binaries.mass_1_source == pytest.approx(rows["mass_1_source"][mock.row])
    assert (mock.expected_detections, mock.efficiency) == pytest.approx((pdet.sum(), pdet.mean()))
    median = np.quantile(rows["redshift"], 0.5, weights=pdet, method="inverted_cdf")
    assert np.median(mock.binaries.redshift) == pytest.approx(median, abs=0.4)
    assert "distance_ignored" not in codes(mock)
    if count is None:
        assert len(set(mock.row)) == mock.n_detections  # a merger is detected at most once
        assert mock.n_detections == pytest.approx(pdet.sum(), abs=4 * np.sqrt(pdet @ (1 - pdet)))


@pytest.mark.parametrize("count", [None, 6000])
def test_mock_detections_follow_the_weights_groups_and_runs(o3, count):
    rows = mergers(300)
    options = {"model": "o2+o4a", "duration_yr": 0.02, "group_by": "channel"}
    totals = o3.evaluate(rows, bins={"redshift": [0, 0.1, 0.3, 0.5, 1]}, **options)
    mock = o3.detections(binaries=rows, n_detections=count, **options)
    expected = totals.expected_detections
    assert mock.n_detections == pytest.approx(count or expected, abs=4 * np.sqrt(expected))
    assert mock.group == rows["channel"][mock.row].tolist()
    in_bins, _ = np.histogram(mock.binaries.redshift, totals.binned.axes.redshift)
    shares = np.array(totals.binned.expected_detections) / expected
    assert stats.chisquare(in_bins, mock.n_detections * shares).pvalue > 0.001
    share_of_o2 = totals.by_run.o2.expected_detections / expected
    assert stats.binomtest(mock.run.count("o2"), mock.n_detections, share_of_o2).pvalue > 0.001


def test_a_mock_of_a_list_is_observed_and_keeps_given_angles(o3):
    mock = o3.detections(binaries=ONE | {"cos_inclination": 0.9, "weight": 50}, posterior_samples=20)
    assert set(mock.binaries.cos_inclination) == {0.9}
    assert len(mock.snr) == len(mock.posteriors) == mock.n_detections > 0
    assert o3.detections(binaries=ONE | {"weight": 0}, observe=True).n_detections == 0


@pytest.mark.parametrize("name", ["z_obs", "zmrg", "Redshift at merger", "lum_dist_Mpc", "source_distance"])
def test_redshifts_under_an_unknown_name_are_not_dropped(backend, name):
    table = pd.DataFrame(first_stars(20)).rename(columns={"redshift": name})
    with pytest.raises(InvalidInputError, match=f"{name}: looks like a redshift or a distance"):
        backend.detections(binaries=table, n_detections=3)
    assert backend.detections(binaries=table, n_detections=3, evolution=STARS).n_detections == 3
    assert (
        backend.detections(binaries=table.assign(redshift=0.1), n_detections=3).binaries.redshift.tolist() == [0.1] * 3
    )


def test_other_redshifts_and_distances_are_no_mergers(o3):
    others = dict.fromkeys(["zmet_star", "zams_mass", "redshift_at_birth", "pericentre_distance", "model"], 1.0)
    table = pd.DataFrame(first_stars(20) | others).drop(columns="redshift")
    assert o3.detections(binaries=table, n_detections=3).n_detections == 3


@pytest.mark.parametrize("file", ["in.csv", "in.parquet", "in.h5"])
def test_nor_does_a_command_drop_them(tmp_path, monkeypatch, file):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(first_stars(20)).rename(columns={"redshift": "z_obs"})
    table.to_csv("in.csv", index=False)
    table.to_parquet("in.parquet")
    with h5py.File("in.h5", "w") as stored:
        stored.update({name: column.to_numpy() for name, column in table.items()})

    totals = ["predict", file, "--summary", "summary.json"]
    for command in (totals, ["detections", file, "--binaries", "-n", 3]):
        assert "z_obs: looks like a redshift" in outcome(*command).stderr
        assert outcome(*command, "--drop", "z_obs").exit_code == 0
    assert outcome(*totals, "--sensitive-vt").exit_code == 0


def test_the_command_draws_from_a_list_unless_it_has_a_history(tmp_path):
    pd.DataFrame([ONE | {"weight": 40}]).to_csv(tmp_path / "in.csv", index=False)
    (tmp_path / "stars.json").write_text(json.dumps(STARS))

    def redshifts(*flags):
        printed = gwpdet("detections", tmp_path / "in.csv", "--binaries", *flags).stdout
        return set(pd.read_csv(io.StringIO(printed)).redshift)

    assert redshifts("--duration-yr", 0.5) == {0.4}
    assert len(redshifts("-n", 5, "--evolution", tmp_path / "stars.json")) == 5


@pytest.mark.parametrize(
    ("route", "columns", "options", "words"),
    [
        ("/pdet", {}, {"duration_yr": 0}, "duration_yr"),
        ("/pdet", {}, {"duration_yr": 1, "totals": False}, "totals cannot be false"),
        ("/pdet", {}, {"group_by": "channel"}, "no column is named 'channel'"),
        ("/vt", {}, {"duration_yr": 1}, "duration_yr"),
        ("/detections", {}, {"rate": {"value": 20}}, "has its own rate"),
        ("/detections", {}, {"evolution": STARS}, "give n_detections"),
        ("/detections", {}, {"evolution": STARS, "n_detections": 1, "duration_yr": 1}, "is for a list of mergers"),
        ("/detections", {"weight": [1, -1]}, {}, "weight, row 1"),
        ("/detections", {"weight": 0}, {"n_detections": 1}, "could be detected"),
        ("/detections", {"weight": 1e9, "redshift": 2.5}, {}, "too many to observe each"),
    ],
)
def test_a_request_that_cannot_be_right_is_refused_for_its_cause(server, route, columns, options, words):
    response = server.post(route, {"binaries": as_lists(ONE | columns)} | options)
    assert (response.status_code, words in response.json()["detail"]) == (422, True)


def test_too_many_cells_are_refused_at_once(backend):
    bins = {"mass_1_source": list(range(101)), "redshift": list(range(51))}
    with pytest.raises(LimitError, match="bins: needs 105,000 cells"):
        backend.evaluate(ONE | {"id": np.arange(21)}, bins=bins, group_by="id")
