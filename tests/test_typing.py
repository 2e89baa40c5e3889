"""What editors and type checkers see is what the options accept."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from dask_mscle import keywords, options

ROOT = Path(__file__).parents[1]
PREAMBLE = """\
from pathlib import Path
from typing import Any, assert_type
import numpy as np
import dask_mscle as dm
from dask_mscle import Fit, Subsample
fit, sample = dm.load_fit(Path("a")), dm.load_subsample("b")
text: str = "lcc"
more: dict[str, Any] = {}
"""
FIT = 'dm.fit("lake", "y ~ x", family="binomial", {})'.format
ACCEPTED = [
    f"assert_type({FIT('')}, Fit)",
    'assert_type(dm.subsample([Path("a")], formula="y ~ x", family=text, keep="z"), Subsample)',
    'assert_type(sample.fit("refined", covariance="model", max_iterations=1e3), Fit)',
    "assert_type(fit.rows.used, int)",
    "assert_type(fit.warnings[0].code, str)",
    "assert_type(fit.dispersion, float | None)",
    "sample.fit(None, covariance=None)",
    "fit.predict({'x': 1}, scale=text, interval=0.9)",
    'dm.fit("lake", "y ~ x", **more)',
    FIT('n=1e5, seed=np.int64(3), pilot_size="10_000", memory_limit="4GB"'),
    FIT('state=Path("state"), pilot=Path("fit.json"), design=text'),
    FIT('keep_rates={False: 0.1, "1": "rate"}, classes=np.arange(2), event=np.True_'),
    FIT('pilot_probabilities=["a", "b"], pilot_norm=lambda rows: rows.x, keep=("a",)'),
    FIT(", ".join(f"{name}=None" for name in sorted(keywords.FitKeywords.__optional_keys__))),
]
REJECTED = {
    FIT('famly="binomial"'): "call-arg",
    FIT("n=[5]"): "arg-type",
    FIT("filter=3"): "arg-type",
    'dm.fit("lake", "y ~ x")': "call-arg",
    'dm.subsample("lake", "y ~ x", family="gamma", estimator="ipw")': "call-arg",
    "sample.fit(n=5)": "call-arg",
    "dm.fitt": "attr-defined",
    "fit.parms": "attr-defined",
    "fit.rows.usd": "attr-defined",
    "sample.to_panda()": "attr-defined",
}


@pytest.mark.parametrize(
    ("typed", "group", "positional"),
    [
        (keywords.AccessKeywords, options.AccessOptions, set()),
        (keywords.SampleKeywords, options.SampleOptions, {"formula"}),
        (keywords.EstimateKeywords, options.EstimateOptions, {"estimator"}),
        (keywords.FitKeywords, options.FitOptions, {"formula"}),
    ],
)
def test_the_typed_form_has_every_option_and_no_other(typed, group, positional):
    fields = group.model_fields
    required = {name for name in fields if fields[name].is_required()}
    assert set(typed.__annotations__) == set(fields) - positional
    assert typed.__required_keys__ == required - positional


def test_mypy_accepts_what_works_and_rejects_mistakes(tmp_path):
    lines = [*PREAMBLE.splitlines(), *ACCEPTED, *REJECTED]
    (tmp_path / "program.py").write_text("\n".join(lines))
    # With the settings of `make lint`, whose cache spares it reading the package again.
    command = [sys.executable, "-m", "mypy", tmp_path / "program.py"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    errors = re.findall(r"program\.py:(\d+): error: .*\[([\w-]+)\]$", done.stdout, re.MULTILINE)
    found = {lines[int(number) - 1]: code for number, code in errors}
    assert found == REJECTED, done.stdout + done.stderr
