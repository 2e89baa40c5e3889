"""No text is run as code, wherever it came from."""

import json
import re
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import dask_mscle as dm
from dask_mscle.errors import DataError, UsageError
from dask_mscle.formula.functions import PLAIN, STATEFUL
from tests.formula.support import frame, full_fit

DATA = frame(50)
# Under `eval`, those with MARK would create that file.
CODE = [
    "open('MARK', 'w')",
    "__import__('pathlib').Path('MARK').touch()",
    "np.savetxt('MARK', x)",
    "x.to_csv('MARK')",
    "np.log(open('MARK', 'w').tell() + x)",
    "(lambda: open('MARK', 'w'))()",
    "[open('MARK', 'w') for _ in x]",
    "f\"{open('MARK', 'w')}\"",
    "x in [open('MARK', 'w')]",
    "poly(x, degree=open('MARK', 'w').tell())",
    "C(x, levels=open('MARK', 'w'))",
    "C(x, open('MARK', 'w'))",
    "C(x, contr.treatment(open('MARK', 'w')))",
    "eval('x')",
    "(w := x)",
    "x[0]",
    "x @ z",
    "x << 1",
    "x if flag else z",
    "(x + 1).real",
    "np.log(x, out=z)",
    "np.log(*x)",
    "scale(x, _state={})",
    "scale(x, **{'ddof': 1})",
    "x + 1j",
    "x + b'1'",
    pytest.param("-" * 400 + "x", id="deep"),
]


@pytest.fixture
def mark(tmp_path):
    yield str(tmp_path / "ran")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("code", CODE)
def test_typed_code_is_refused(code, mark):
    code = code.replace("MARK", mark)
    term = code if code.startswith("C(") else f"I({code})"
    for formula, options in [
        (f"y ~ {term}", {}),
        (f"y ~ {{{code}}}", {}),
        (f"{code} ~ z", {}),
        ("y ~ z", {"offset": code}),
        ("y ~ z", {"filter": code}),
    ]:
        with pytest.raises(UsageError):
            full_fit(DATA, formula, **options)


def tamper(model, place, code):
    if place == "source":
        model["factors"][0]["source"] = code
    else:
        model[place] = code


@pytest.fixture(scope="module")
def sample():
    return dm.subsample(DATA, "y ~ x", family="gaussian", offset="z", filter="z > 0")


@pytest.mark.parametrize("place", ["response", "offset", "filter", "source"])
def test_code_in_a_saved_fit_is_refused(place, sample, tmp_path, mark):
    document = sample.fit().to_dict()
    for code in CODE[:13]:
        tamper(document["working"]["encoding"], place, code.replace("MARK", mark))
        (tmp_path / "fit.json").write_text(json.dumps(document))
        with pytest.raises(DataError, match=r"Cannot open the fit .*fit\.json"):
            dm.load_fit(tmp_path / "fit.json")


@pytest.mark.parametrize("place", ["response", "offset", "filter", "source"])
def test_code_in_a_subsamples_manifest_is_refused(place, sample, tmp_path, mark):
    path = tmp_path / "sample.parquet"
    sample.save(path)
    table = pq.read_table(path)
    stored = pq.read_metadata(path).metadata
    (key,) = (key for key, value in stored.items() if b'"pilot"' in value)
    manifest = json.loads(stored[key])
    for code in CODE[:13]:
        tamper(manifest["pilot"]["anchor"]["encoding"], place, code.replace("MARK", mark))
        pq.write_table(table.replace_schema_metadata({key: json.dumps(manifest)}), path)
        with pytest.raises(DataError, match=r"Cannot open the subsample .*sample\.parquet"):
            dm.load_subsample(path)


def test_the_manual_lists_every_function():
    manual = (Path(__file__).parents[2] / "docs" / "formulas.md").read_text()
    listed = set(re.findall(r"`(\w+)[`(]", manual))
    assert {name.removeprefix("np.") for name in (*PLAIN, *STATEFUL)} <= listed
