"""The Monte Carlo summaries, and the count of fits that failed."""

import signal
from argparse import Namespace
from functools import partial

import numpy as np
import pyarrow as pa
import pytest

import dask_mscle as dm
from pipelines.paper.command import repetitions
from pipelines.paper.model import Model
from pipelines.paper.montecarlo import accuracy, paired_ratio
from pipelines.paper.trials import Trials


def test_accuracy_of_a_worked_case():
    found = accuracy(np.array([[1.0, 0.0], [3.0, 4.0]]))
    assert (found["mse"], found["variance"], found["squared_bias"]) == (13, 5, 8)
    assert found["mse_se"] == pytest.approx(12)


@pytest.mark.parametrize("name", ["mse", "variance", "squared_bias", "ratio"])
def test_a_standard_error_matches_the_spread_between_studies(name):
    random, studies = np.random.default_rng(0), []
    for _ in range(500):
        errors = random.normal([0.5, 0, -0.2], [1, 2, 0.5], (200, 3))
        others = errors + random.standard_normal(errors.shape)
        ratio = paired_ratio("ratio", (errors**2).sum(axis=1), (others**2).sum(axis=1))
        studies.append(accuracy(errors) | ratio)
    reported = np.sqrt(np.mean([study[f"{name}_se"] ** 2 for study in studies]))
    assert reported == pytest.approx(np.std([study[name] for study in studies]), rel=0.12)


def test_a_ratio_uses_only_repetitions_in_which_both_fits_exist():
    top, bottom = np.array([1, 2, np.nan, 50]), np.array([2, 4, 70, np.nan])
    assert paired_ratio("ratio", top, bottom) == {"ratio": 0.5, "ratio_se": 0}


def test_failed_fits_and_draws_are_counted_and_left_out_of_the_averages():
    random, model, trials = np.random.default_rng(0), Model("y ~ x", "binomial"), Trials()
    x = random.standard_normal(300)
    sound = pa.table({"x": x, "y": random.random(300) < 0.5})
    separated = pa.table({"x": x, "y": x > 0})
    one_class = pa.table({"x": x, "y": np.ones(300, bool)})
    for data in (separated, sound, one_class):
        trials.run(partial(model.whole, data), ["mscle"], np.zeros(2), case="mixed")
    trials.run(partial(model.whole, separated), ["mscle"], np.zeros(2), case="hopeless")

    mixed, hopeless = trials.table().itertuples()
    assert (mixed.repetitions, mixed.failed) == (3, 2)
    assert mixed.mse == pytest.approx((model.full_fit(sound).params ** 2).sum())
    assert (hopeless.repetitions, hopeless.failed) == (1, 1)
    assert np.isnan(hopeless.mse)
    assert hopeless.first_failure.startswith("Separation")


def test_a_mistake_in_an_experiment_is_not_counted_as_a_failed_fit():
    draw = partial(Model("y ~ 1", "poisson").subsample, pa.table({"y": [1]}), design="best")
    with pytest.raises(dm.UsageError, match="design"):
        Trials().run(draw, ["mscle"], np.zeros(1))


def test_an_interrupt_makes_the_current_repetition_the_last():
    handler, finished = signal.getsignal(signal.SIGINT), []
    for repetition in repetitions(Namespace(repetitions=10)):
        if repetition == 2:
            signal.raise_signal(signal.SIGINT)
        finished.append(repetition)
    assert finished == [0, 1, 2]
    assert signal.getsignal(signal.SIGINT) is handler
