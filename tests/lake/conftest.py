import pytest

import tests.counting_fs  # noqa: F401  (registers the protocol)
from dask_mscle.lake import storage


@pytest.fixture(params=["", "counting://"], ids=["local", "remote"])
def url(request):
    """Spell a path for each of the two ways of listing and reading."""
    return lambda path: f"{request.param}{path}"


@pytest.fixture(autouse=True)
def no_back_off(monkeypatch):
    monkeypatch.setattr(storage, "BACK_OFF_SECONDS", (0, 0, 0))
