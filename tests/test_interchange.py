"""Our conversions give what Arrow's do, and a plain run imports none of the slow libraries."""

import subprocess
import sys
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dask_mscle.interchange import as_steps, listed, nearest_floats, to_arrow, to_numpy

KINDS = ["f8", "f4", "f2", "i8", "i4", "i2", "i1", "u8", "u4", "u2", "u1", "?", "M8[s]"]
SLICES = [slice(None), slice(3, 20), slice(9, 10), slice(17, None), slice(5, 5)]


def example(kind):
    return np.random.default_rng(0).integers(0, 3, 29).astype(kind)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("gappy", [False, True])
def test_to_numpy(kind, gappy):
    whole = pa.array(example(kind), mask=(np.arange(29) == 4) & gappy)
    for column in (whole[some] for some in SLICES):
        pieces = ([column], [column[:2], column[2:]], [])
        for given in (column, *(pa.chunked_array(parts, whole.type) for parts in pieces)):
            found, expected = to_numpy(given), given.to_numpy(zero_copy_only=False)
            np.testing.assert_array_equal(found, expected, strict=True)


def test_a_view_cannot_change_arrows_memory():
    with pytest.raises(ValueError, match="read-only"):
        to_numpy(to_arrow(np.zeros(3)))[0] = 1


@pytest.mark.parametrize("kind", KINDS)
def test_to_arrow(kind):
    for some in (*SLICES, slice(None, None, -3)):
        found = to_arrow(example(kind)[some])
        found.validate(full=True)
        assert found.equals(pa.array(example(kind)[some]))


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (["", "é/1.parquet", "b"], pa.string()),
        (["a", None], pa.string()),
        (["a"], pa.large_string()),
        ([], pa.string()),
        ([True, False], pa.bool_()),
        ([0, 2**64 - 1], pa.uint64()),
        ([-1, None], pa.int8()),
        ([0.1, 1e300, -np.inf], pa.float32()),
        ([1, 2.5], pa.float64()),
    ],
)
def test_listed(values, kind):
    found = listed(values, kind)
    found.validate(full=True)
    assert found.equals(pa.array(values, kind))


def test_listed_does_not_wrap_around():
    with pytest.raises((OverflowError, pa.ArrowException)):
        listed([300], pa.int8())


@pytest.mark.parametrize(("family", "classes"), [("binomial", 2), ("multinomial", 3)])
def test_a_plain_run_imports_no_slow_library(tmp_path, family, classes):
    random = np.random.default_rng(0)
    x = random.normal(size=(2, 240_000))
    table = pa.table(
        {
            "y": random.integers(0, classes, x.shape[1]),
            "a": pa.array(x[0], mask=x[1] > 2),
            "b": x[1].astype("f4"),
            "g": pa.array(["p", "q", "r"]).take(random.integers(0, 3, x.shape[1])),
            "k": random.integers(1, 5, x.shape[1]),
        }
    )
    pq.write_table(table, tmp_path / "lake.parquet", row_group_size=2000)
    script = """
import sys
from dask_mscle.cli import main
try:
    main(sys.argv[1:])
finally:
    slow = {"pandas", "formulaic", "scipy.special", "scipy.linalg", "distributed"}
    print("imported:", *slow & set(sys.modules))
"""
    arguments = ["fit", tmp_path / "lake.parquet", "--family", family]
    arguments += ["--formula", "y ~ . - k + C(k)" if classes > 2 else "y ~ . + np.log(k)"]
    command = [sys.executable, "-c", script, *arguments, "--n", "2000", "--out", tmp_path / "f"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "imported:"


@pytest.mark.parametrize(
    ("kind", "low"), [("i1", -128), ("u1", 0), ("i8", -(2**63)), ("u8", 2**64 - 256)]
)
def test_steps_reach_the_ends_of_a_type(kind, low):
    column = pa.array(np.array([low + k % 256 for k in range(3000)], kind))
    steps, places = as_steps(column)
    assert len(steps) == 256 and steps.take(places).equals(column)
    assert as_steps(column[:900]) is None


@pytest.mark.parametrize(
    "kind", [pa.decimal32(5, 2), pa.decimal64(18, 2), pa.decimal128(9, 2), pa.decimal256(60, 2)]
)
def test_decimals_become_their_nearest_floats(kind):
    texts = [None, *(f"{cents / 100:.2f}" for cents in range(-500, 500))]
    texts += ["9007199254740993.01"] * (kind.precision >= 18)
    column = pa.array([text and Decimal(text) for text in texts], kind)
    for some in (slice(None), slice(3, 900), slice(0, 900)):
        assert nearest_floats(column[some]).to_pylist() == [t and float(t) for t in texts[some]]
