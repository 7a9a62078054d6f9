import gc
import io
import os
from pathlib import Path

import hypothesis
import pytest

from gwpdet import Client, Emulator
from support import outcome, run, serving, unavailable

hypothesis.settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=150)
hypothesis.settings.load_profile("seeded")
for name in ("GWPDET_MODEL_STORE", "GWPDET_API_KEY"):
    os.environ.pop(name, None)
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # each compiled function runs once or twice
gc.set_threshold(50_000)  # JAX and TensorFlow make millions of objects, which frequent collections would walk


@pytest.fixture(autouse=True)
def quick_compilation(request, monkeypatch):
    """JAX compiles twice as fast with these flags. TensorFlow's compiler refuses them."""
    if request.path.parent.name != "training":
        monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1")


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("GWPDET_DATA", "data")).resolve()
    if not (folder / "o3_bbh_found.h5").is_file():
        unavailable("needs the public data: run `gwpdet-train fetch`, or name its folder in GWPDET_DATA")
    return folder


@pytest.fixture(scope="session")
def o3():
    return Emulator()


@pytest.fixture(scope="session")
def server():
    with serving() as running:
        yield running


@pytest.fixture(scope="session")
def client(server):
    with Client(server.url) as connected:
        yield connected


@pytest.fixture(params=["o3", "client"])
def backend(request):
    """The Emulator, and then a Client of a real server."""
    return request.getfixturevalue(request.param)


@pytest.fixture
def predict(tmp_path):
    """Run `gwpdet predict` on a file, or on text with | between its lines."""
    import pandas as pd

    def answered(source, *flags):
        if isinstance(source, str):
            (tmp_path / "in.txt").write_text(source.replace("|", "\n") + "\n")
            source = tmp_path / "in.txt"
        done = outcome("predict", source, *flags)
        return (pd.read_csv(io.StringIO(done.stdout)) if done.exit_code == 0 else None), " ".join(done.stderr.split())

    return answered


@pytest.fixture(scope="session")
def published_store(data, tmp_path_factory):
    store = tmp_path_factory.mktemp("published")
    run("gwpdet-train", "import-published", GWPDET_MODEL_STORE=store, GWPDET_DATA=data)
    return store


@pytest.fixture(scope="session")
def real(data):
    """The real found injections, with their training and validation rows."""
    from gwpdet_training.injections.sources import read_sources
    from gwpdet_training.recipe import read_recipe
    from gwpdet_training.workspace import Workspace

    return read_sources(read_recipe("o3"), Workspace(data, Path("unused")))[0]
