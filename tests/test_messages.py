"""Each warning and each kind of error is met once, and the remedy that it names is tried."""

import contextlib
import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dask_mscle as dm
from dask_mscle.model.sums import plan
from tests.support import codes, quietly

ROWS = 40_000
WILD_PILOT = {"formula": "count ~ x + z", "family": "poisson", "pilot": [3, 2, -2], "n": 200}
EXACT, UNIFORM = {"estimator": "exact"}, {"design": "uniform", "n": 100}


@pytest.fixture(scope="module")
def frame():
    random, row = np.random.default_rng(0), np.arange(ROWS)
    x, z = random.normal(size=(2, ROWS))
    y, g = (x + random.logistic(size=ROWS) > 1) * 1, np.array(["a", "b", "c"])[row % 3]
    return pd.DataFrame(
        {
            **{"x": x, "z": z, "y": y, "g": g, "row": row, "twice": 2 * x, "same": "a"},
            "count": random.poisson(np.exp(1 + 0.3 * x + z)),
            "steady": random.binomial(4, 0.5, ROWS),
            "rare": np.where(row < 8, "rare", g),
            "tiny": np.where(row < 3, "tiny", g),
            "barren": np.where((row < 60) & (y == 0), "0", g),
            "spiky": np.where(row < 40, 1000 * z, z),
            "high": (z > 1) & (g != "c"),
        }
    )


def fit(source, **options):
    return quietly(
        dm.fit, source, **{"formula": "y ~ x", "family": "binomial", "n": 2000, **options}
    )


def assert_warns(result, code, remedy):
    assert remedy in {warning.code: warning.message for warning in result.warnings}[code]


# A code, the options that raise it, the words of a remedy, and the options that follow them.
REMEDIES = [
    (
        "model_mismatch",
        {"formula": "count ~ x", "family": "poisson"},
        "estimator 'refined'",
        {"estimator": "refined"},
    ),
    (
        "refined_excess",
        {"estimator": "refined", "pilot": [-1, 0], "n": 200},
        "passes",
        {"passes": 3},
    ),
    ("refined_excess", {"estimator": "refined", "pilot": [-1, 0], "n": 200}, "'exact'", EXACT),
    ("refined_no_root", {**WILD_PILOT, "estimator": "refined"}, "'exact'", EXACT),
    (
        "refined_no_root",
        {**WILD_PILOT, "estimator": "refined"},
        "leave out any pilot",
        {"pilot": None, "n": 2000},
    ),
    (
        "no_overdispersion",
        {"formula": "steady ~ x", "family": "negative-binomial"},
        "'quasi-poisson'",
        {"family": "quasi-poisson"},
    ),
    (
        "thin_sample",
        {"formula": "x ~ spiky", "family": "gaussian", "design": "uniform"},
        "'exact'",
        EXACT,
    ),
    (
        "thin_sample",
        {"formula": "x ~ spiky", "family": "gaussian", "design": "uniform"},
        "design 'auto'",
        {"design": "auto"},
    ),
    ("level_not_sampled", {"formula": "y ~ rare", **UNIFORM}, "'exact'", EXACT),
    ("level_not_sampled", {"formula": "y ~ rare", **UNIFORM}, "Raise n", {"n": ROWS}),
    (
        "class_not_sampled",
        {"formula": "rare ~ x", "family": "multinomial", **UNIFORM},
        "design 'auto'",
        {"design": "auto", "n": 500},
    ),
    (
        "level_few_rows",
        {"formula": "x ~ tiny", "family": "gaussian"},
        "Group such levels",
        {"formula": "x ~ where(tiny == 'tiny', 'a', tiny)"},
    ),
    (
        "level_without_events",
        {"formula": "y ~ barren"},
        "add a penalty and use estimator 'refined'",
        {"penalty": 1e-4, "estimator": "refined"},
    ),
    (
        "reference_moved",
        {"formula": "y ~ barren"},
        "Treatment('a')",
        {"formula": "y ~ C(barren, Treatment('a'))"},
    ),
    (
        "not_estimable",
        {"formula": "y ~ g * C(high)"},
        "remove the term",
        {"formula": "y ~ g + C(high)"},
    ),
    ("constant_category", {"formula": "y ~ x + same"}, "Remove the term", {"formula": "y ~ x"}),
    (
        "collinear_dropped",
        {"formula": "y ~ x + twice", "collinear": "drop"},
        "Remove those terms",
        {"formula": "y ~ x"},
    ),
    ("few_clusters", {"groups": "g"}, "a finer column", {"groups": "row"}),
    (
        "keep_rate_unused",
        {"keep_rates": {0: 0.5, 1: 1, 2: 1}},
        "leave it out",
        {"keep_rates": {0: 0.5, 1: 1}},
    ),
]


@pytest.mark.parametrize(
    ("code", "cause", "words", "remedy"), REMEDIES, ids=[case[0] for case in REMEDIES]
)
def test_a_change_of_options(frame, code, cause, words, remedy):
    assert_warns(fit(frame, **cause), code, words)
    assert code not in codes(fit(frame, **cause | remedy))


def test_model_unchecked(frame):
    """It takes a limit on the steps that is enough for MSCLE, and too low for IPW."""
    for seed, steps in itertools.product(range(5), range(3, 8)):
        cause = {**WILD_PILOT, "seed": seed, "max_iterations": steps}
        with contextlib.suppress(dm.FitError):
            if "model_unchecked" in codes(fit(frame, **cause)):
                break
    assert_warns(fit(frame, **cause), "model_unchecked", "raise max_iterations")
    assert fit(frame, **cause | {"max_iterations": 100}).model_check is not None


def test_clusters_sampled(frame, monkeypatch):
    monkeypatch.setattr(plan, "_MOST_CLUSTER_VALUES", 400)
    clustered = {"groups": "user", "estimator": "refined"}
    frame = frame.assign(user=frame.row % 500)
    assert_warns(fit(frame, **clustered), "clusters_sampled", "'exact'")
    assert not codes(fit(frame, **clustered | EXACT))


def test_damaged_files_skipped(frame, tmp_path):
    frame.to_parquet(tmp_path / "a.parquet")
    whole = (tmp_path / "a.parquet").read_bytes()
    (tmp_path / "b.parquet").write_bytes(whole[:1000])
    with pytest.raises(dm.DataError, match=r"b\.parquet.*skip.damaged"):
        fit(tmp_path)
    assert_warns(fit(tmp_path, skip_damaged=True), "damaged_files_skipped", "Restore")
    (tmp_path / "b.parquet").write_bytes(whole)
    assert not codes(fit(tmp_path, skip_damaged=True))


@pytest.mark.parametrize(
    ("code", "words", "later"),
    [("pilot_drift", "a new state", "1 - y"), ("state_outgrown", "name a new one", "y")],
)
def test_an_old_state(frame, tmp_path, code, words, later):
    lake, options = tmp_path / "lake", {"n": 150, "estimator": "refined"}
    lake.mkdir()
    frame[:210].to_parquet(lake / "a.parquet")
    fit(lake, state=tmp_path / "old", **options)
    frame[210:].assign(y=frame.eval(later)).to_parquet(lake / "b.parquet")
    assert_warns(fit(lake, state=tmp_path / "old", **options), code, words)
    assert not codes(fit(lake, state=tmp_path / "new", **options))


@pytest.mark.filterwarnings("error::dask_mscle.MscleWarning")
def test_lr_undecided(frame):
    def compare(**options):
        large = fit(frame, formula="y ~ x + z", pilot=[-1, 0, 0], n=500, **options)
        return large.compare_lr_test(fit(frame, pilot=[-1, 0], n=500, seed=1, **options))

    with pytest.warns(dm.MscleWarning, match="lr_undecided.*'exact'"):
        compare(estimator="refined")
    assert compare(**EXACT).pvalue > 0.01


@pytest.mark.filterwarnings("error::dask_mscle.MscleWarning")
def test_groups_ignored(frame):
    options = {"formula": "y ~ x", "family": "binomial", "n": 2000}
    with pytest.raises(dm.UsageError, match="leave covariance 'model' out"):
        dm.fit(frame, groups="row", covariance="model", **options)
    sample = dm.subsample(frame, groups="row", **options)
    with pytest.warns(dm.MscleWarning, match="groups_ignored.*Leave covariance out"):
        result = sample.fit(covariance="model")
    assert "groups_ignored" in codes(result) and "groups_ignored" in codes(result.refined)
    assert not sample.fit().warnings
    assert not sample.fit("refined", covariance="model", penalty=1e-4).warnings
    assert not dm.subsample(frame, **options).fit(covariance="model").warnings


@pytest.mark.filterwarnings("error::dask_mscle.MscleWarning")
def test_lr_unclustered(frame):
    large, small = (fit(frame, formula=formula, groups="row") for formula in ("y ~ x", "y ~ 1"))
    with pytest.warns(dm.MscleWarning, match="lr_unclustered.*wald_test"):
        large.compare_lr_test(small)
    assert large.wald_test("x = 0").pvalue < 0.001


@pytest.mark.filterwarnings("error::dask_mscle.MscleWarning")
@pytest.mark.parametrize("term", ["C(row % 61)", "C(user)"])
def test_wald_singular(frame, term):
    """Neither term has an effect, and 40 clusters cannot test all of its levels together."""
    options = {"source": frame.assign(user=frame.row % 40), "groups": "user", **EXACT}
    result = fit(formula=f"y ~ x + {term}", **options)
    with pytest.warns(dm.MscleWarning, match="wald_singular.*Group its levels"):
        tests = result.wald_test_terms()
    assert tests.loc[term, ["statistic", "pvalue"]].isna().all()
    assert tests.loc["x", "statistic"] == pytest.approx(result.tvalues["x"] ** 2)
    with pytest.raises(dm.UsageError, match="clusters are too few"):
        result.wald_test(np.eye(len(result.params))[result.params.index.str.startswith("C(")])
    assert fit(formula="y ~ x + C(row % 3)", **options).wald_test_terms().notna().all(axis=None)


@pytest.mark.filterwarnings("error::dask_mscle.MscleWarning")
def test_constraint_ambiguous(frame):
    result = fit(frame.rename(columns={"z": "0"}), formula="y ~ x + `0`")
    for test in (result.t_test, result.wald_test):
        with pytest.warns(dm.MscleWarning, match="constraint_ambiguous.*backticks") as caught:
            test("x = 0")
        assert caught[0].filename == __file__
    expected = result.tvalues[["x", "0"]]
    np.testing.assert_allclose(result.t_test("x = 0.0, `0` = 0.0").tvalue, expected)


@pytest.mark.filterwarnings("error::dask_mscle.MscleWarning")
def test_not_a_ratio(frame):
    with pytest.warns(dm.MscleWarning, match="not_a_ratio.*compare predictions"):
        fit(frame, link="probit").exponentiated()
    assert fit(frame).exponentiated().loc["x", "estimate"] == pytest.approx(np.e, rel=0.2)


def test_no_code_is_left_out():
    source = "".join(path.read_text() for path in Path(dm.__file__).parent.rglob("*.py"))
    found = re.findall(r'Notice\(\s*"(\w+)"|warn\(\s*f?"(\w+):', source)
    names, tests = {"".join(pair) for pair in found}, Path(__file__).read_text()
    assert {"model_mismatch", "lr_undecided"} < names
    assert [name for name in names if not re.search(rf'"{name}[".]', tests)] == []


@pytest.mark.parametrize(
    ("error", "cause", "words", "remedy"),
    [
        (dm.UsageError, {"family": "binomal"}, "Did you mean 'binomial'", {"family": "binomial"}),
        (
            dm.UsageError,
            {"family": "tweedie", "estimator": "mscle"},
            "'refined'",
            {"estimator": "refined"},
        ),
        (dm.DataError, {"formula": "y ~ twic"}, "Did you mean 'twice'", {"formula": "y ~ twice"}),
        (
            dm.DataError,
            {"formula": "steady + count ~ x"},
            "trials='steady + count'",
            {"formula": "steady ~ x", "trials": "steady + count"},
        ),
        (
            dm.DataError,
            {"formula": "count ~ x", "family": "gamma"},
            "tweedie",
            {"family": "tweedie"},
        ),
        (
            dm.DataError,
            {"formula": "log(count) ~ x", "family": "gaussian"},
            "would bias the fit",
            {"formula": "count ~ x", "family": "tweedie"},
        ),
        (dm.DataError, {"formula": "y ~ log(count)"}, "'count > 0'", {"filter": "count > 0"}),
        (dm.FitError, {"formula": "y ~ x + twice"}, "collinear='drop'", {"collinear": "drop"}),
        (
            dm.FitError,
            {"formula": "x > 0 ~ x", "n": ROWS},
            "add a penalty",
            {"penalty": 0.01},
        ),
        (dm.FitError, {"max_iterations": 1}, "Raise max_iterations", {"max_iterations": 50}),
    ],
)
def test_an_error(frame, error, cause, words, remedy):
    with pytest.raises(error, match=re.escape(words)):
        fit(frame, **cause)
    assert fit(frame, **cause | remedy).params.notna().any()


def test_a_run_error(frame, tmp_path):
    result = fit(frame)
    (tmp_path / "fits").touch()
    with pytest.raises(dm.RunError, match=r"today\.json.*Check the path"):
        result.save(tmp_path / "fits/today.json")
    (tmp_path / "fits").unlink()
    result.save(tmp_path / "fits/today.json")
    assert dm.load_fit(tmp_path / "fits/today.json").params.equals(result.params)
