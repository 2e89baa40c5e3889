"""A result's recorded options select its rows again, also after a trip through its file."""

import numpy as np
import pandas as pd
import pytest

import dask_mscle as dm
from tests.support import quietly, selected, simulate

FORMULA = "y ~ x + g"


def data(family="binomial"):
    return simulate(family, "logit", 6000).to_pandas()


def replayed(frame, tmp_path, **options):
    """The options in a fit's file, once they are shown to give the same fit and rows."""
    fit = quietly(dm.fit, frame, FORMULA, **options)
    fit.save(tmp_path / "fit.json")
    recorded = dm.load_fit(tmp_path / "fit.json").provenance["options"]
    again = quietly(dm.fit, frame, **recorded)
    assert again.params.equals(fit.params) and again.provenance == fit.provenance

    sample = quietly(dm.subsample, frame, FORMULA, **options)
    sample.save(tmp_path / "sample.parquet")
    stored = dm.load_subsample(tmp_path / "sample.parquet").provenance["options"]
    assert len(sample) < sample.rows.used
    assert selected(quietly(dm.subsample, frame, **stored)).equals(selected(sample))
    return recorded


def test_a_series_pilot_keeps_its_labels(tmp_path):
    pilot = pd.Series({"x": 0.8, "g[T.c]": 0.2, "Intercept": -1.0, "g[T.b]": 0.1})
    recorded = replayed(data(), tmp_path, family="binomial", n=900, pilot=pilot)
    assert recorded["pilot"] == pilot.to_dict()


def test_a_dataframe_pilot_keeps_its_labels(tmp_path):
    frame, options = data("multinomial"), {"family": "multinomial", "n": 900}
    pilot = quietly(dm.fit, frame, FORMULA, **options).params[::-1]
    recorded = replayed(frame, tmp_path, **options, pilot=pilot)
    assert recorded["pilot"]["x"] == pilot.loc["x"].tolist()


def test_a_gamma_run_records_no_n(tmp_path):
    recorded = replayed(data(), tmp_path, family="binomial", design="lus", gamma=3)
    assert (recorded["n"], recorded["gamma"]) == (None, 3)


def test_nor_does_a_run_whose_pilot_brings_gamma(tmp_path):
    frame, path = data(), tmp_path / "pilot.parquet"
    dm.subsample(frame, FORMULA, family="binomial", design="lus", gamma=3).save(path)
    assert replayed(frame, tmp_path, family="binomial", pilot=path, seed=1)["n"] is None


@pytest.mark.parametrize("kind", [int, bool, float])
def test_keep_rates_in_another_type_than_the_data(tmp_path, kind):
    frame = data().astype({"y": kind})
    recorded = replayed(frame, tmp_path, family="binomial", n=900, keep_rates={False: 0.5, 1: 1})
    assert recorded["keep_rates"] == {str(kind(0)): 0.5, str(kind(1)): 1}


@pytest.mark.parametrize("family", ["binomial", "multinomial"])
@pytest.mark.parametrize("row_filter", [None, "g != 'c'"])
def test_a_pilot_with_a_level_that_has_no_estimate(tmp_path, family, row_filter):
    frame, options = data(family), {"family": family, "n": 900}
    frame.loc[frame["g"] == "c", "y"] = 0
    pilot = quietly(dm.fit, frame, FORMULA, **options).params
    assert np.isnan(pilot.loc["g[T.c]"]).all()

    recorded = replayed(frame, tmp_path, **options, pilot=pilot, filter=row_filter)
    assert recorded["pilot"]["g[T.c]"] in (None, [None, None])
    with_nan, with_zero = (
        selected(dm.subsample(frame, FORMULA, **options, pilot=given, filter=row_filter))
        for given in (pilot, pilot.fillna(0))
    )
    assert with_nan.equals(with_zero)


@pytest.mark.parametrize("pilot", [[0, np.inf], [np.nan, np.nan]])
def test_a_pilot_needs_a_number_and_no_infinity(pilot):
    with pytest.raises(dm.UsageError, match="finite coefficients"):
        dm.subsample(data(), "y ~ x", family="binomial", pilot=pilot)


def test_an_object_that_was_recorded_by_name_is_asked_for():
    frame, options = data(), {"family": "binomial", "n": 900}
    first = dm.subsample(frame, FORMULA, **options)
    for pilot in (first, quietly(first.fit)):
        recorded = dm.subsample(frame, FORMULA, **options, pilot=pilot).provenance["options"]
        with pytest.raises(dm.UsageError, match="Pass that object again"):
            dm.subsample(frame, **recorded)


def test_editing_the_options_for_another_run_leaves_the_record_alone():
    sample = quietly(dm.subsample, data(), FORMULA, family="binomial", n=1000, seed=3)
    for result in (sample, quietly(sample.fit)):
        result.provenance["options"]["seed"] = 4
        assert result.provenance["options"]["seed"] == 3
