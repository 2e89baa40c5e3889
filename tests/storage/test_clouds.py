"""S3, Google Cloud Storage and Azure, with the faults and the rights that they have in use."""

import contextlib
import functools
import io
import traceback

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dask_mscle as dm
from dask_mscle.lake import open_lake
from dask_mscle.options import AccessOptions, PredictOptions, TableOptions
from dask_mscle.results.lake_prediction import predict_lake
from dask_mscle.storage.failures import AccessDeniedError
from dask_mscle.storage.outputs import Location
from tests.lake.support import names, read, scan, write
from tests.storage import servers
from tests.storage.servers import BUCKET
from tests.support import simulate, write_lake

pytestmark = pytest.mark.usefixtures("no_back_off")
MODEL = {"formula": "y ~ x + g", "family": "binomial", "n": 1000}


@pytest.fixture(scope="module")
def emulator():
    """Starts each store's emulator when it is first asked for."""
    with contextlib.ExitStack() as running:
        yield functools.cache(lambda name: running.enter_context(getattr(servers, name)()))


@pytest.fixture(params=["s3", "gcs", "azure"])
def cloud(request, emulator):
    yield (store := emulator(request.param))
    store.fault = None


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    return write_lake(tmp_path_factory.mktemp("lake"), simulate("binomial", "logit", 4000), 2)


def predict(fit, url, out, cloud, overwrite=False):
    access = AccessOptions(storage_options=cloud.options)
    options = {"keep": (), "filter": None, "overwrite": overwrite}
    groups = PredictOptions(), access, TableOptions()
    return predict_lake(fit._fitted, url, cloud.url(out), *groups, **options)


def predictions(cloud, out):
    paths = cloud.fs.ls(f"{BUCKET}/{out}", detail=False)
    parts = (cloud.fs.cat_file(path) for path in sorted(paths) if path.endswith(".parquet"))
    return pd.concat(pd.read_parquet(io.BytesIO(part)) for part in parts).prediction


def test_files_and_keys_are_those_of_a_disk(cloud, tmp_path):
    for key in ("a b", "c%2Fd"):
        write(tmp_path / f"k={key}" / "é.parquet", {"x": [1, 2], "s": ["u", key]})
    url = cloud.upload(tmp_path, "same")
    cloud.upload(tmp_path, "same-but-other")
    for source in (url, f"{url}/", f"{url}/*/*.parquet", [f"{url}/k=a b", f"{url}/k=c%2Fd"]):
        assert names(source, storage_options=cloud.options) == names(tmp_path)
    assert read(url, storage_options=cloud.options) == read(tmp_path)
    with pytest.raises(dm.DataError, match=r"does not exist\. Did you mean 'same'"):
        open_lake(f"{url}e", storage_options=cloud.options)


def test_a_run_with_state_and_outputs(cloud, local):
    url, options = cloud.upload(local, "run"), {"storage_options": cloud.options}
    wanted = dm.fit(local, **MODEL)
    # Azure's filesystem is a class of our own, which workers must be able to load.
    for more in ({"scheduler": "processes", "threads": 1} if cloud.protocol == "az" else {}, {}):
        fit = dm.fit(url, **MODEL, **options, **more, state=cloud.url("run-state"))
        np.testing.assert_allclose(fit.params, wanted.params)
    fit.save(cloud.url("run-out/fit.json"), **options)
    assert dm.load_fit(cloud.url("run-out/fit.json"), **options).params.equals(fit.params)
    assert predict(fit, url, "run-predicted", cloud) == 4000
    np.testing.assert_allclose(
        predictions(cloud, "run-predicted"), fit.predict(pd.read_parquet(local))
    )
    assert not any("draft" in path for path in cloud.fs.find(f"{BUCKET}/run-predicted"))


@pytest.mark.parametrize(
    ("glob", "rows"),
    [("/*.parquet", [1, 3, 2, 4]), ("", [1]), ("", None)],
    ids=["same size", "shorter", "gone"],
)
def test_a_file_rewritten_during_the_run(cloud, tmp_path, glob, rows):
    write(tmp_path / "a.parquet", {"x": [1, 2, 3, 4]})
    url = cloud.upload(tmp_path, tmp_path.name)
    plan = open_lake(url + glob, storage_options=cloud.options).plan(["x"])
    if rows is None:
        cloud.fs.rm(f"{BUCKET}/{tmp_path.name}/a.parquet")
    else:
        write(tmp_path / "a.parquet", {"x": rows})
        cloud.upload(tmp_path, tmp_path.name)
    with pytest.raises(dm.DataError, match="changed or removed"):
        scan(plan)


def test_files_added_later_are_found(cloud, tmp_path):
    write(tmp_path / "day=1" / "a.parquet")
    url, options = cloud.upload(tmp_path, "growing"), {"storage_options": cloud.options}
    assert len(names(f"{url}/*/*", **options)) == 1
    write(tmp_path / "day=1" / "b.parquet")
    write(tmp_path / "day=2" / "a.parquet")
    cloud.upload(tmp_path, "growing")
    assert names(f"{url}/day=1/b.parquet", **options) == ["b.parquet"]
    assert names(f"{url}/day=2", **options) == ["a.parquet"]
    assert names(f"{url}/*/*", **options) == names(url, **options) == names(tmp_path)


def test_a_delta_table_that_grows_with_rights_to_it_alone(cloud, tmp_path):
    deltalake = pytest.importorskip("deltalake")
    cloud.fault = lambda request: None if request.key.startswith("t/delta/") else cloud.refusal()
    for value in (1, 2):
        deltalake.write_deltalake(tmp_path, pa.table({"x": [value]}), mode="overwrite")
        url = cloud.upload(tmp_path, "t/delta")
        assert read(url, storage_options=cloud.options).to_pydict() == {"x": [value]}


def test_rights_to_the_lake_alone(cloud, local):
    url = cloud.upload(local, "team/own")
    cloud.fault = lambda request: None if request.key.startswith("team/own/") else cloud.refusal()
    for source in (url, f"{url}/*.parquet", f"{url}/part-0.parquet"):
        fit = dm.fit(source, **MODEL, storage_options=cloud.options, state=f"{url}/_state")
        assert fit.rows.used == (2000 if source.endswith("0.parquet") else 4000)
    with pytest.raises(AccessDeniedError, match="team/other"):
        open_lake(cloud.url("team/other"), storage_options=cloud.options)


@pytest.mark.parametrize("status", [401, 403])
def test_a_refusal_is_named_and_holds_no_secret(cloud, local, status):
    url = cloud.upload(local, "closed")
    plan = open_lake(url, storage_options=cloud.options).plan(["x"])
    refusal = cloud.refusal()
    refusal.status, cloud.fault = status, lambda request: refusal
    output = Location(cloud.url("closed/_fit.json"), cloud.options)
    actions = [lambda: read(url, storage_options=cloud.options), lambda: scan(plan)]
    for action in [*actions, output.read, output.names, output.remove, output.check_writable]:
        with pytest.raises(AccessDeniedError, match=r"closed.*permissions") as caught:
            action()
        shown = "".join(traceback.format_exception(caught.value))
        assert "dummy-secret-value" not in shown and servers.ACCOUNT_KEY not in shown


def test_without_the_right_to_delete(cloud, local):
    url, fit = cloud.upload(local, "kept"), dm.fit(local, **MODEL)
    cloud.fault = lambda request: cloud.refusal() if request.method == "DELETE" else None
    Location(cloud.url("kept-out/fit.json"), cloud.options).check_writable()
    assert predict(fit, url, "kept-predicted", cloud) == 4000
    with pytest.raises(AccessDeniedError, match="Cannot remove"):
        predict(fit, url, "kept-predicted", cloud, overwrite=True)
    assert len(predictions(cloud, "kept-predicted")) == 4000


def test_with_the_right_to_write_alone(cloud):
    writes = ("PUT", "POST")
    cloud.fault = lambda request: None if request.method in writes else cloud.refusal()
    output = Location(cloud.url("drop-box/fit.json"), cloud.options)
    output.check_writable()
    output.write(b"whole")
    assert cloud.fs.cat_file(f"{BUCKET}/drop-box/fit.json") == b"whole"


def draft_and_target(cloud, folder):
    draft, target = (Location(cloud.url(f"{folder}/{name}"), cloud.options) for name in "ab")
    draft.write(b"whole")
    return draft, target


def test_a_short_copy_does_not_cost_the_original(cloud):
    draft, target = draft_and_target(cloud, "short")

    def cut_short(request):
        if request.method in ("PUT", "POST"):
            response = cloud.forward(request)
            cloud.fs.pipe_file(target.path, b"wh")
            return response

    cloud.fault = cut_short
    with pytest.raises(dm.RunError, match="2 of 5 bytes"):
        draft.move_to(target)
    assert cloud.fs.find(f"{BUCKET}/short") == [draft.path]


@pytest.mark.parametrize("cloud", ["azure"], indirect=True)
@pytest.mark.parametrize("outcome", ["success", "failed"])
def test_a_copy_is_awaited(cloud, outcome):
    draft, target = draft_and_target(cloud, outcome)
    states, deleted_early = ["pending", "pending"], []

    def slow(request):
        if request.method == "DELETE" and states:
            deleted_early.append(request.key)
        if request.method == "HEAD" and request.key == f"{outcome}/b":
            response = cloud.forward(request)
            response.headers["x-ms-copy-status"] = states.pop() if states else outcome
            return response

    cloud.fault = slow
    if outcome == "success":
        draft.move_to(target)
    else:
        with pytest.raises(dm.RunError, match="copy ended as 'failed'"):
            draft.move_to(target)
    (left,) = cloud.fs.find(f"{BUCKET}/{outcome}")
    assert left == (target if outcome == "success" else draft).path
    assert cloud.fs.cat_file(left) == b"whole" and not states and not deleted_early
