import traceback

import fsspec
import pyarrow as pa
import pytest

from benchmarks.counting_fs import counting
from dask_mscle.errors import DataError, RunError, UsageError
from dask_mscle.lake import open_lake
from dask_mscle.storage.filesystems import filesystem
from dask_mscle.storage.redaction import redact
from tests.lake.support import names, read, scan, write
from tests.s3_server import BUCKET, SECRET, s3_server

pytestmark = pytest.mark.usefixtures("no_back_off")


@pytest.fixture(scope="module")
def options():
    pytest.importorskip("s3fs")
    pytest.importorskip("moto")
    with s3_server() as options:
        yield options


@pytest.fixture(scope="module")
def fs(options):
    """A client of its own, as another process would have."""
    return fsspec.filesystem("s3", skip_instance_cache=True, **options)


def upload(folder, prefix, fs):
    for path in folder.rglob("*"):
        if path.is_file():
            fs.pipe_file(f"{BUCKET}/{prefix}/{path.relative_to(folder)}", path.read_bytes())
    return f"s3://{BUCKET}/{prefix}"


def test_s3_matches_local(tmp_path, options, fs):
    for key in ("a b", "c%2Fd"):
        write(tmp_path / f"k={key}" / "é.parquet", {"x": [1, 2], "s": ["u", key]})
    url = upload(tmp_path, "same", fs)
    for marker in ("_SUCCESS", "k=a b/", "k=a b_$folder$", "k=c%2Fd"):
        fs.call_s3("put_object", Bucket=BUCKET, Key=f"same/{marker}", Body=b"")
    for source in (url, f"{url}/*/*.parquet", f"{url}/*", [f"{url}/k=a b", f"{url}/k=c%2Fd"]):
        assert names(source, storage_options=options) == names(tmp_path)
    assert read(url, storage_options=options) == read(tmp_path)
    lake = open_lake(url, storage_options=options)
    plan = lake.plan(["x"])
    assert lake.location == url
    assert SECRET not in repr((lake, lake.files, plan, plan.splits(plan.pieces, 9)))
    assert lake.would_read(f"{url}/sample.parquet")
    assert not lake.would_read(f"{url}-out/sample.parquet")
    with pytest.raises(DataError, match="Did you mean 'same'"):
        open_lake(f"{url}e", storage_options=options)


def test_s3_changes_are_seen_despite_caches(tmp_path, options, fs):
    write(tmp_path / "a", {"x": [1, 2, 3, 4]})
    url = upload(tmp_path, "growing", fs)
    before = open_lake(url, storage_options=options)
    plan = before.plan(["x"])
    write(tmp_path / "a", {"x": [1, 3, 2, 4]})
    write(tmp_path / "b")
    upload(tmp_path, "growing", fs)
    with pytest.raises(DataError, match="changed"):
        scan(plan)
    after = open_lake(url, storage_options=options).files
    assert len(after) == 2
    assert after[0].stamp != before.files[0].stamp


def test_signed_url(tmp_path, fs):
    write(tmp_path / "a.parquet")
    url = upload(tmp_path, "signed", fs)
    signed = fs.url(f"{url}/a.parquet")
    lake = open_lake(signed)
    assert [file.name for file in lake.files] == ["a.parquet"]
    assert "Signature" in signed
    assert "Signature" not in repr((lake, lake.files))
    assert read(signed).to_pydict() == {"x": [1]}


def test_delta_on_s3(tmp_path, options, fs):
    deltalake = pytest.importorskip("deltalake")
    for value in (1, 2):
        data = pa.table({"x": [value], "k": ["a/b"]})
        deltalake.write_deltalake(tmp_path, data, partition_by=["k"], mode="overwrite")
    url = upload(tmp_path, "delta", fs)
    assert read(url, storage_options=options).to_pylist() == [{"x": 2, "k": "a/b"}]
    with pytest.raises(DataError, match="Delta table"):
        open_lake(f"{url}/k=a%2Fb", storage_options=options)


def test_memory_filesystem(tmp_path):
    fs, path = filesystem(f"memory://{tmp_path.name}")
    fs.pipe_file(f"{path}/k=1/a", write(tmp_path / "a").read_bytes())
    try:
        assert read(f"memory://{tmp_path.name}").to_pylist() == [{"x": 1, "k": 1}]
    finally:
        fs.rm(path, recursive=True)


@pytest.mark.parametrize(("protocol", "extra"), [("s3", "s3"), ("gs", "gcs"), ("abfss", "azure")])
def test_missing_extra(monkeypatch, protocol, extra):
    def no_client(*arguments, **options):
        raise ImportError("Install its client")

    monkeypatch.setattr(fsspec.core, "url_to_fs", no_client)
    with pytest.raises(UsageError, match=rf"dask-mscle\[{extra}\]"):
        filesystem(f"{protocol}://lake")


def test_the_key_in_a_connection_string_is_redacted():
    options = {"connection_string": "AccountName=shop;AccountKey=c2VjcmV0==;"}
    assert redact("shop signs with c2VjcmV0==", options) == "shop signs with ***"


def test_third_party_errors_are_redacted(tmp_path):
    def refuse(read):
        raise PermissionError(f"bad signature for {SECRET}")

    lake = open_lake(f"counting://{write(tmp_path / 'a')}", storage_options={"secret": SECRET})
    with counting(before_read=refuse), pytest.raises(RunError, match="credentials") as caught:
        lake.plan(["x"])
    assert SECRET not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("at ftp://ann:p@ss/w@host/a.", "at ftp://ann:***@host/a."),
        ("https://t0ken@host/a", "https://***@host/a"),
        ("'https://host/a?X-Amz-Signature=ab&b=c' failed", "'https://host/a' failed"),
        ("az://box/a?sig=abc", "az://box/a"),
        ("s3://lake/y=202?/m=1/part-?.parquet", None),
        ("abfs://box@account/a", None),
        ("http://host:9000/mail=a@b/c", None),
        ("Did you mean 'x'? Try y=1.", None),
        ("signed a/b+cdef, a%2Fb%2Bcdef, pw in eu-west", "signed ***, ***, *** in eu-west"),
    ],
)
def test_redact(text, expected):
    options = {"client_kwargs": {"aws_secret_access_key": "a/b+cdef", "region_name": "eu-west"}}
    assert redact(text, options | {"password": "pw", "anon": False}) == (expected or text)
