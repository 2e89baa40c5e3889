import gc

import pytest

import benchmarks.counting_fs  # noqa: F401  (registers the protocol)
from dask_mscle.storage import filesystems
from tests.daily_lake import JOB, write_days


@pytest.fixture
def lake(tmp_path):
    write_days(tmp_path / "lake", range(6))
    return tmp_path / "lake"


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


@pytest.fixture
def job(lake):
    path = lake.parent / "job.toml"
    path.write_text(JOB)
    return path


@pytest.fixture(params=["", "counting://"], ids=["local", "remote"])
def url(request):
    """Spell a path for each of the two ways of listing and reading."""
    return lambda path: f"{request.param}{path}"


@pytest.fixture
def no_back_off(monkeypatch):
    monkeypatch.setattr(filesystems, "BACK_OFF_SECONDS", (0, 0, 0))


def pytest_collection_finish():
    # Else each full collection goes through all that the test modules have imported.
    gc.freeze()
