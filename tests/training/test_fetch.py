import threading
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import h5py
import numpy as np
import pytest

from gwpdet import GwpdetError
from gwpdet.files import sha256
from gwpdet_training import fetch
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
    assert {entry.name: sha256(data / entry.name) for entry in fetch.FILES[1:]} == {
        e.name: e.sha256 for e in fetch.FILES[1:]
    }
