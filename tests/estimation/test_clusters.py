"""Clustered standard errors."""

import numpy as np
import pyarrow as pa
import pytest

import dask_mscle as dm
from dask_mscle.model.sums import plan
from tests.estimation.reference import FORMULA, assert_agrees, reference_fit
from tests.support import codes, model, quietly, simulate, write_lake

ROWS = 30_000


def data(family="poisson", link="log", clusters=300):
    frame, random = simulate(family, link, ROWS).to_pandas(), np.random.default_rng(1)
    frame["c"], frame["w"] = random.integers(clusters, size=ROWS), random.lognormal(size=ROWS)
    # So that the clusters matter.
    return frame.assign(x=frame.x + random.normal(0, 0.3, clusters)[frame.c])


def clustered(frame, family, link, **rows):
    settings = {"cov_type": "cluster", "cov_kwds": {"groups": frame.c}}
    return reference_fit(frame, family, link, rows=rows, **settings)


@pytest.mark.parametrize(
    ("family", "link", "weighted"),
    [
        ("binomial", "probit", False),
        ("multinomial", "logit", False),
        ("negative-binomial", "log", False),
        ("gaussian", "identity", True),
        ("tweedie", "log", True),
    ],
)
def test_they_are_statsmodels(family, link, weighted):
    frame = data(family, link)
    expected = clustered(frame, family, link, **({"var_weights": frame.w} if weighted else {}))
    options = {"groups": "c", "n": 3000, "weights": "w" if weighted else None}
    options |= model(family, link)
    assert_agrees(dm.fit(frame, FORMULA, estimator="exact", **options), expected)
    assert_agrees(dm.fit(frame, FORMULA, estimator="refined", **options), expected, 0.05)


@pytest.mark.parametrize("kind", [pa.string(), pa.float32(), pa.date32(), pa.decimal128(12, 0)])
def test_any_key_type_over_any_files(tmp_path, kind):
    frame = data()
    table = pa.Table.from_pandas(frame.drop(columns="c"))
    lake = write_lake(tmp_path, table.append_column("c", pa.array(frame.c, pa.int32()).cast(kind)))
    found = dm.fit(lake, FORMULA, family="poisson", groups="c", n=2000, estimator="exact")
    assert_agrees(found, clustered(frame, "poisson", "log"))
    assert found.to_dict()["clusters"] == 300


def test_more_clusters_than_one_pass_can_hold(monkeypatch):
    monkeypatch.setattr(plan, "_MOST_CLUSTER_VALUES", 12_000)
    frame = data(clusters=8000)
    expected, options = clustered(frame, "poisson", "log"), {"family": "poisson", "groups": "c"}
    assert_agrees(dm.fit(frame, FORMULA, n=3000, estimator="exact", **options), expected)
    fits = [
        quietly(dm.fit, frame, FORMULA, n=3000, estimator="refined", task_rows=rows, **options)
        for rows in (2000, ROWS)
    ]
    assert_agrees(*fits, 1e-8)
    assert_agrees(fits[0], expected, 0.25)


def test_every_estimator_covers_where_unclustered_errors_do_not():
    hits = []
    for seed in range(40):
        random = np.random.default_rng(seed)
        user = random.integers(200, size=20_000)
        treated, taste = random.random(200)[user] < 0.5, random.normal(size=200)[user]
        table = pa.table({"y": random.normal(taste, 1), "treated": treated, "user": user})
        options = {"family": "gaussian", "n": 2000, "groups": "user", "scheduler": "sync"}
        sample = dm.subsample(table, "y ~ treated", seed=seed, **options)
        fits = [sample.fit(name) for name in ("mscle", "ipw", "refined")]
        fits.append(quietly(sample.fit, "refined", covariance="model"))
        hits.append([abs(fit.tvalues.iloc[1]) < 1.96 for fit in fits])
    *rates, unclustered = np.mean(hits, axis=0)
    assert min(rates) >= 0.85 and unclustered < 0.6


def test_few_clusters_are_reported():
    found = quietly(dm.fit, data(clusters=9), FORMULA, family="poisson", groups="c", n=3000)
    assert "few_clusters" in codes(found) and "few_clusters" in codes(found.refined)
    with pytest.raises(dm.DataError, match="one value"):
        dm.fit(data(clusters=1), FORMULA, family="poisson", groups="c")


def test_a_term_for_the_clusters_themselves_is_warned_of():
    frame = simulate("gaussian", "identity", 4000).to_pandas().assign(user=np.arange(4000) % 50)
    options = {"family": "gaussian", "groups": "user"}
    with pytest.warns(dm.MscleWarning, match="50 clusters, for 51 coefficients"):
        dm.fit(frame, "y ~ x + C(user)", **options)
    assert not dm.fit(frame, "y ~ x", **options).warnings
