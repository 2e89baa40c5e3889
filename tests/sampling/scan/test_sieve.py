"""The compiled loop against the plain NumPy path."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dask_mscle as dm
from dask_mscle.model.sums import plan
from dask_mscle.sampling.scan import sieve
from tests.support import (
    MODELS,
    QUASI_MODELS,
    assert_same_sums,
    model,
    quietly,
    simulate,
    write_lake,
)

pytestmark = pytest.mark.skipif(
    sieve.sift is None and not shutil.which("cc"), reason="there is no C compiler here"
)
ROWS = 30_011


def untidy(family, link):
    table, random = simulate(family, link, ROWS), np.random.default_rng(1)

    def gaps(values):
        return pa.array(values, mask=random.random(ROWS) < 0.02)

    extra = {
        "small": gaps(random.integers(-3, 3, ROWS, np.int8)),
        "big": gaps(random.integers(0, 3, ROWS) * 10**12),
        "unsigned": pa.array(random.integers(1, 250, ROWS, np.uint8)),
        "single": gaps(
            np.where(random.random(ROWS) < 0.01, np.nan, random.random(ROWS)).astype("f4")
        ),
        "double": gaps(np.where(random.random(ROWS) < 0.001, np.nan, 1e9 + random.random(ROWS))),
        "half": pa.array(random.random(ROWS).astype("f2")),
        "flag": gaps(random.random(ROWS) < 0.3),
        "text": gaps(random.choice(["p", "q", "rare"], ROWS, p=[0.6, 0.3998, 0.0002])),
        "day": gaps(random.integers(0, 3, ROWS).astype("datetime64[D]")),
    }
    return pa.table({**dict(zip(table.column_names, table.columns, strict=True)), **extra})


def both_ways(monkeypatch, *arguments, batch_rows=3000, **options):
    """Gives the share of the rows that the loop had to weigh."""
    settled, weighed, compiled = [], [], sieve.sift

    def watched(*values):
        result = compiled(*values)
        settled.append(result["summed"])
        weighed.append(result["weighed"])
        return result

    monkeypatch.setattr(sieve, "sift", watched)
    fast = quietly(dm.subsample, *arguments, n=900, batch_rows=batch_rows, **options)
    monkeypatch.setattr(sieve, "sift", None)
    plain = quietly(dm.subsample, *arguments, n=900, batch_rows=batch_rows, **options)
    assert sum(settled) > 0.7 * plain.rows.used
    assert fast.rows == plain.rows
    pd.testing.assert_frame_equal(fast.to_pandas(), plain.to_pandas(), rtol=1e-11)
    assert_same_sums(fast._tally, plain._tally)
    return sum(weighed) / plain.rows.read


def repeating(table, distinct=500):
    """Its first rows again and again, some far more often than others."""
    picks = np.random.default_rng(2).random(ROWS) ** 2 * distinct
    return table.take(picks.astype(int))


@pytest.mark.parametrize(("family", "link"), MODELS + QUASI_MODELS)
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x + small + unsigned + single + double + half + flag + day", {}),
        ("x * z * g + text + C(small) + C(big) + C(flag) + C(day)", {"filter": "unsigned > 9"}),
        ("0 + g:text:C(flag) + poly(x, 2):g + np.log(single) + C(single > 0.5)", {"design": "lcc"}),
        ("1", {"design": "uniform"}),
        ("bs(small, df=4) + np.log(z) + C(g, contr.sum) + flag", {"design": "l-optimal"}),
    ],
)
def test_the_subsample_and_the_sums_are_the_same(
    tmp_path, monkeypatch, family, link, terms, options
):
    lake = write_lake(tmp_path, untidy(family, link), files=2)
    offset = None if family == "multinomial" else "single / 5"
    both_ways(monkeypatch, lake, f"y ~ {terms}", **model(family, link), offset=offset, **options)


@pytest.mark.parametrize(("family", "link"), MODELS + QUASI_MODELS)
@pytest.mark.parametrize(
    "roles",
    [
        {"weights": "single", "groups": "unsigned"},
        {"frequency": "small + 3", "groups": "text"},
        {"weights": "unsigned", "frequency": "unsigned", "groups": "x"},
    ],
)
def test_weights_and_clusters(monkeypatch, family, link, roles):
    table = untidy(family, link)
    both_ways(
        monkeypatch, table, "y ~ x * g + flag + poly(unsigned, 2)", **model(family, link), **roles
    )


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "log"])
@pytest.mark.parametrize(
    ("response", "roles"), [("y", {"trials": "unsigned"}), ("I(y / unsigned)", {"weights": "z"})]
)
def test_trials_and_proportions(monkeypatch, link, response, roles):
    frame = simulate("binomial", link, ROWS).to_pandas()
    random = np.random.default_rng(0)
    frame["unsigned"] = random.integers(0, 90, ROWS) + ("weights" in roles)
    frame["y"] = random.binomial(frame.unsigned, 0.3 / (1 + np.exp(frame.x)))
    both_ways(monkeypatch, frame, f"{response} ~ x + g", family="binomial", link=link, **roles)


@pytest.mark.parametrize("family", ["binomial", "negative-binomial", "multinomial"])
def test_a_share_of_the_rows_in_the_second_order_sums(monkeypatch, family):
    monkeypatch.setattr(plan, "_share", lambda *_: 0.2)
    both_ways(monkeypatch, untidy(family, "logit"), "y ~ x * g + text + C(small)", family=family)


@pytest.mark.parametrize("terms", ["x + C(unsigned) + g + C(small) + text", "0 + x:g + text * g"])
def test_large_categories_stay_apart_from_the_joint_ones(monkeypatch, terms):
    table = untidy("poisson", "log")
    both_ways(monkeypatch, table, f"y ~ {terms} + C(day)", family="poisson", groups="big")


@pytest.mark.parametrize(("family", "link"), MODELS + QUASI_MODELS)
@pytest.mark.parametrize("share", [0.2, 1.0])
def test_rows_that_repeat_are_weighed_once(monkeypatch, family, link, share):
    monkeypatch.setattr(plan, "_share", lambda *_: share)
    table = repeating(untidy(family, link))
    # Rows that differ in one column alone, of each width, must not be taken for each other.
    random = np.random.default_rng(3)
    for name, kind in (("one", "i1"), ("two", "u2"), ("four", "f4"), ("eight", "f8")):
        signs = np.where(random.random(ROWS) < 0.04, -1, 1)
        table = table.append_column(name, pa.array((signs + 3 * (kind == "u2")).astype(kind)))
    terms = "x * g + bs(small, df=4) + np.log(single) + flag + text + one + two + four + eight"
    roles = {"frequency": "unsigned", "groups": "big"} if share < 1 else {"weights": "half"}
    options = {**model(family, link), **roles, "filter": "unsigned > 9", "batch_rows": 15_100}
    assert both_ways(monkeypatch, table, f"y ~ {terms}", **options) < 0.4


@pytest.mark.parametrize("shift", [0, 31, 32, 45, 61])
def test_whole_numbers_that_differ_in_a_few_bits_of_any_place(monkeypatch, shift):
    random = np.random.default_rng(shift)
    columns = {name: (random.integers(-2, 3, ROWS) << shift) + 1 for name in "abcd"}
    table = pa.table({"y": random.poisson(0.3, ROWS), **columns})
    assert both_ways(monkeypatch, table, "y ~ .", family="poisson", batch_rows=ROWS) < 0.4


def test_repeated_large_counts_and_trials(monkeypatch):
    frame = repeating(simulate("poisson", "log", ROWS)).to_pandas()
    frame["y"] *= 900
    frame["trials"] = frame.y * 2 + 5
    assert both_ways(monkeypatch, frame, "y ~ x + g", family="poisson", batch_rows=9000) < 0.4
    monkeypatch.undo()
    options = {"family": "binomial", "trials": "trials", "batch_rows": 9000}
    assert both_ways(monkeypatch, frame, "y ~ x + g", **options) < 0.4


def test_a_cluster_tells_rows_apart_that_are_otherwise_alike(monkeypatch):
    frame = repeating(simulate("binomial", "logit", ROWS), 40).to_pandas()
    frame["shop"] = np.random.default_rng(0).integers(0, 30, ROWS)
    options = {"family": "binomial", "groups": "shop", "batch_rows": ROWS}
    assert both_ways(monkeypatch, frame, "y ~ x + z", **options) < 0.4


def test_rows_that_stop_repeating_within_a_batch(monkeypatch):
    table = simulate("binomial", "logit", ROWS)
    table = pa.concat_tables([repeating(table, 50)[:5000], table[5000:]]).combine_chunks()
    assert both_ways(monkeypatch, table, "y ~ x + g", family="binomial", batch_rows=ROWS) == 1


def test_gamma_weights_of_any_size(monkeypatch):
    frame = simulate("gamma", "log", ROWS).to_pandas()
    frame["w"] = np.exp(np.random.default_rng(0).uniform(-12, 12, ROWS))
    both_ways(monkeypatch, frame, "y ~ x", family="gamma", weights="w")


@pytest.mark.parametrize("response", ["I(z > 1)", "g", "text", "np.floor(np.minimum(z, 7))"])
def test_responses_of_each_type(monkeypatch, response):
    both_ways(
        monkeypatch,
        untidy("poisson", "log"),
        f"{response} ~ x + small + np.log(unsigned) + single",
        family="multinomial",
    )


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [("x", np.inf, "infinite"), ("y", -1.0, "whole numbers"), ("y", 0.5, "whole numbers")],
)
def test_one_bad_row_among_many_is_an_error(column, value, message):
    frame = simulate("poisson", "log", ROWS).to_pandas().astype({"y": float})
    pilot = dm.subsample(frame, "y ~ x", family="poisson", n=50)
    frame.loc[ROWS - 5, column] = value
    with pytest.raises(dm.DataError, match=message):
        dm.subsample(frame, "y ~ x", family="poisson", n=50, pilot=pilot, batch_rows=3001)


def test_a_wild_value_in_a_row_that_is_left_out_spoils_no_sum(monkeypatch):
    frame = simulate("binomial", "logit", ROWS).to_pandas()
    wild = np.resize([np.inf, -1e300, 1e160, 1e90], ROWS)
    frame["x"] = np.where(np.arange(ROWS) % 101 == 0, wild, frame["x"])
    both_ways(monkeypatch, frame, "y ~ x + z", family="binomial", filter="abs(x) < 100")


def test_arrays_that_disagree_are_refused(monkeypatch):
    calls, compiled = [], sieve.sift
    monkeypatch.setattr(sieve, "sift", lambda *values: calls.append(values) or compiled(*values))
    dm.subsample(simulate("poisson", "log", 9000), "y ~ x * g", family="poisson", n=50)
    settings, batch, totals = calls[0]
    with pytest.raises(ValueError, match="do not agree"):
        compiled(
            settings, replace(batch, numbers=[column[:-1] for column in batch.numbers]), totals
        )
    with pytest.raises(ValueError, match="do not agree"):
        compiled(replace(settings, blocks=settings.blocks + 50), batch, totals)
    with pytest.raises(ValueError, match="do not agree"):
        compiled(settings, replace(batch, most_patterns=100), totals)
    for name in ("model_blocks", "counters", "partitions"):
        with pytest.raises(ValueError, match="do not agree"):
            compiled(replace(settings, **{name: getattr(settings, name) + 50}), batch, totals)
