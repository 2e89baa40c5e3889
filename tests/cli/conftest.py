from tests.operations.conftest import job, lake  # noqa: F401
