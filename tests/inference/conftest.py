import pytest


@pytest.fixture(autouse=True, scope="module")
def checkpoints(tmp_path_factory):
    """Fits keep their checkpoints here, and not in the developer's own cache."""
    with pytest.MonkeyPatch.context() as patch:
        folder = tmp_path_factory.mktemp("cache")
        patch.setenv("XDG_CACHE_HOME", str(folder))
        yield folder / "gwpdet"
