import re
import threading
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import h5py
import numpy as np
import pytest

from gwpdet import GwpdetError
from gwpdet.io.files import sha256
from gwpdet_training import fetch, public_tables
from gwpdet_training.recipe import SHIPPED
from support import run


@pytest.fixture
def mirror(tmp_path):
    """A loopback server with a stand-in for the injection file, and that file's entry."""
    path = tmp_path / "mirror" / fetch.FILES[0].source
    path.parent.mkdir(parents=True)
    with h5py.File(path, "w") as file:
        file.update(prior=np.arange(12.0), redshift=np.arange(12.0) / 10, total=1000, time=0.9)
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "mirror")
    ) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", replace(fetch.FILES[0], sha256=sha256(path))
        server.shutdown()


def test_every_fifth_row_is_set_aside(mirror, tmp_path):
    url, entry = mirror
    fetch.fetch(tmp_path / "data", url, [entry])
    with h5py.File(tmp_path / "data/o3_bbh_found.h5") as kept, h5py.File(tmp_path / "data/o3_bbh_test.h5") as aside:
        assert (aside["prior"][()].tolist(), len(kept["redshift"])) == ([4, 9], 10)
        assert (kept["total"][0], aside["total"][0], kept["time"][0]) == (800, 200, 0.9)
    fetch.fetch(tmp_path / "data", f"{url}/nothing-here", [entry])  # a whole file is not asked for again
    with pytest.raises(GwpdetError, match="404"):
        fetch.fetch(tmp_path / "other", f"{url}/nothing-here", [entry])


def test_the_command_refuses_a_wrong_hash_and_keeps_nothing(mirror, tmp_path):
    failure = run("gwpdet-train", "fetch", "--data", tmp_path / "data", "--base-url", mirror[0], check=False)
    assert (failure.returncode, "SHA256" in failure.stderr, list((tmp_path / "data").iterdir())) == (1, True, [])


def test_the_hashes_are_those_of_the_real_files(data):
    unchanged = [entry for entry in fetch.FILES if not entry.name.startswith("gppop") and "_all" not in entry.name]
    assert {entry.name: sha256(data / entry.name) for entry in unchanged} == {e.name: e.sha256 for e in unchanged}


def test_everything_that_the_recipes_name_is_fetched_or_made(data, tmp_path):
    """The sources are rebuilt from the data folder, with stand-ins for the test fifth, and must give it back."""
    (tmp_path / "gppop").mkdir()
    for kind, (name, _, edges) in public_tables.VOLUME_TABLES.items():
        real = np.loadtxt(data / f"{name}.csv", delimiter=",", skiprows=1)
        for part, column in (("means", -2), ("sigmas", -1)):
            lines = np.ones(253 * (len(edges) - 1))
            lines[real[:, 0].astype(int)] = real[:, column]
            np.savetxt(tmp_path / public_tables.volume_source(kind, part), lines)
        public_tables.tabulate_volumes(tmp_path, kind)
        assert np.loadtxt(tmp_path / f"{name}.csv", delimiter=",", skiprows=1) == pytest.approx(real, rel=1e-5)
        assert set(np.loadtxt(tmp_path / f"{name}_test.csv", delimiter=",", skiprows=1)[:, 0] % 5) == {4}

    with h5py.File(tmp_path / public_tables.MIXTURE, "w") as file:
        names = ("mass_1", "mass_ratio", "redshift", "a_1", "a_2", "cos_tilt_1", "cos_tilt_2", "prior")
        file.update(dict.fromkeys(names, np.arange(40_969.0)), total_generated=73_280_200)
    public_tables.split_mixture(tmp_path)
    for name, first in (("o2", 35465), ("o1", 39346)):
        with h5py.File(tmp_path / f"{name}_bbh_found.h5") as made, h5py.File(data / f"{name}_bbh_found.h5") as real:
            assert {key: made[key].shape for key in made} == {key: real[key].shape for key in real}
            assert (made["time"][0], made["total"][0]) == pytest.approx((real["time"][0], real["total"][0]), rel=1e-4)
            assert made["mass_1_source"][:5].tolist() == [first + row for row in (0, 1, 2, 3, 5)]

    named = set(re.findall(r'file = "(.+?)"', "".join(path.read_text() for path in SHIPPED.glob("*.toml"))))
    made = {path.name for path in tmp_path.iterdir()} | {fetch.TRAINING_ROWS, fetch.TEST_ROWS}
    assert named <= made | {entry.name for entry in fetch.FILES}
