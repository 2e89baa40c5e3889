"""A tiny run of each command, checked for what even a few repetitions must show."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import dask_mscle as dm
from pipelines.paper import covertype
from pipelines.paper.populations import POISSON
from pipelines.paper.replicate import Replicate, stream


def by_estimator(table, column):
    return table.set_index("estimator")[column]


@pytest.mark.parametrize(
    ("name", "law", "designs"),
    [("multinomial", "lognormal", {"l-optimal", "lus"}), ("poisson", "normal", {"l-optimal"})],
)
def test_the_naive_fit_is_biased_and_mscle_estimates_its_variance(experiment, name, law, designs):
    table = experiment(name, f"--repetitions 10 --rows 2e4 --sizes 1000 --laws {law}")
    assert set(table["design"]) == designs
    assert (table["repetitions"] == 10).all()
    assert not table["failed"].any()
    np.testing.assert_allclose(table["sampled"], 1_000, rtol=0.05)
    for _, rows in table.groupby("design"):
        mscle = rows.set_index("estimator").loc["mscle"]
        assert by_estimator(rows, "squared_bias")["naive"] > 3 * mscle["squared_bias"]
        assert 0.5 < mscle["estimated_variance"] / mscle["mse"] < 2


def test_a_seed_fixes_a_setting_whatever_else_is_run(experiment, monkeypatch):
    def mse(flags):
        table = experiment("poisson", f"--repetitions 2 --rows 3000 {flags}")
        return table.query("law == 'beta' and n == 300")["mse"].tolist()

    alone = mse("--seed 1 --laws beta --sizes 300")
    monkeypatch.setattr(Figure, "savefig", lambda *arguments, **options: None)  # Once is enough.
    assert mse("--seed 1 --laws uniform beta --sizes 200 300") == alone
    assert mse("--seed 2 --laws beta --sizes 300") != alone


def test_a_shifted_pilot_ruins_the_naive_fit_and_hurts_ipw_more_than_mscle(experiment):
    table = experiment("pilot_shift", "--repetitions 5 --rows 2e4 --sizes 1000 --laws normal")
    mse = by_estimator(table.query("design == 'l-optimal'"), "mse")
    assert mse["mscle"] < mse["ipw"] < mse["naive"]


@pytest.mark.filterwarnings("ignore::dask_mscle.MscleWarning")
def test_the_sweep_draws_by_the_true_coefficients_plus_lambda(experiment):
    table = experiment("pilot_sweep", "--repetitions 1 --rows 5000 --n 500 --shifts 0 1")
    assert table.groupby("family")["law"].nunique().to_dict() == {"multinomial": 4, "poisson": 4}
    assert not table["failed"].any()

    replicate = Replicate(POISSON["beta"], 5_000, stream(0, 0, "poisson beta"))
    options = {"family": "poisson", "design": "l-optimal", "uniform_share": 0, "n": 500}
    options |= {"seed": replicate.seed, "scheduler": "sync"}
    mse = table.query("law == 'beta' and estimator == 'mscle'").set_index("shift")["mse"]
    for shift in (0, 1):
        formula = "y ~ x1 + x2 + x3 + x4 + x5 + x6"
        fit = dm.fit(replicate.data, formula, pilot=[0.25 + shift] * 7, **options)
        assert mse[shift] == pytest.approx(((fit.params - 0.25) ** 2).sum(), rel=1e-4)


def test_at_high_rates_both_designs_get_the_size_that_gamma_gives(experiment):
    flags = "--repetitions 2 --rows 2e4 --sizes 1000 --high-rate-rows 1e4 --gammas 2 1.1"
    table = experiment("lus", flags)
    assert not table["failed"].any()
    np.testing.assert_allclose(table.query("rate == 'low'")["sampled"], 1_000, rtol=0.1)
    sizes = table.query("rate == 'high'").pivot_table("sampled", "gamma", "design")
    np.testing.assert_allclose(sizes["l-optimal"], sizes["lus"], rtol=0.1)
    assert sizes["lus"][2] < sizes["lus"][1.1] < 10_000 / 1.1


def test_the_cost_table_has_every_step(experiment):
    table = experiment("cost", "--repetitions 2 --rows 5000 --sizes 300 600")
    steps = {step: [300, 600] for step in ("sampling", "mscle", "ipw", "naive", "refined")}
    assert table.groupby("step")["n"].agg(list).to_dict() == steps | {"full": [5_000]}
    assert table[["milliseconds", "milliseconds_se"]].notna().all(axis=None)


@pytest.fixture
def forest(tmp_path):
    """Made-up data in Covertype's layout, with an indicator column that must be left out."""
    random = np.random.default_rng(0)
    x = random.standard_normal((12_000, 10))
    logits = x @ random.normal(0, 0.4, (10, 4)) + [2, 1, 0, 0]
    frame = pd.DataFrame(2_000 + 300 * x).add_prefix("measure")
    frame["Soil_Type1"] = 0
    frame["Cover_Type"] = 1 + (logits + random.gumbel(size=logits.shape)).argmax(axis=1)
    frame.to_parquet(tmp_path / "forest.parquet")
    return tmp_path / "forest.parquet"


def test_covertype_takes_ten_columns_and_standardises_them(forest):
    x = covertype.load(forest).drop_columns("Cover_Type").to_pandas()
    np.testing.assert_allclose([x.mean(), x.std()], [np.zeros(10), np.ones(10)], atol=1e-9)


def test_covertype_sets_each_method_beside_the_paper(experiment, forest):
    table = experiment("covertype", "--repetitions 2 --sizes 4000", forest)
    assert table["design"].tolist() == [*["l-optimal"] * 4, "uniform"]
    assert table["paper_mse"].notna().tolist() == [True, True, True, False, False]
    mse = by_estimator(table.query("design == 'l-optimal'"), "mse")
    assert mse["refined"] < mse["mscle"] < mse["naive"]
