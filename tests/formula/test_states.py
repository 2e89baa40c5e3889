"""A stateful term learns from the pilot's rows, and never from any others."""

import json

import numpy as np
import pandas as pd
import pytest

import dask_mscle as dm
from dask_mscle.storage.outputs import parquet_bytes, read_parquet
from tests.formula.support import assert_same, frame, full_fit, least_squares

DATA = frame()
# A term, and the parts of its state that it cannot do without.
NEEDS = {
    "center(x)": ["center"],
    "scale(x)": ["center", "scale"],
    "standardize(x)": ["center", "scale"],
    "poly(x, 2)": ["alpha", "norms2"],
    "bs(x, df=4)": ["knots", "lower_bound", "upper_bound"],
    "cr(x, df=4, constraints='center')": ["knots", "lower_bound", "upper_bound", "constraints"],
    "cc(x, df=4, constraints='center')": ["knots", "lower_bound", "upper_bound", "constraints"],
}
REFUSAL = "learned from the pilot's rows is missing"


def with_states(fit, states, tmp_path):
    document = fit.to_dict()
    document["working"]["encoding"]["states"] = states
    (tmp_path / "fit.json").write_text(json.dumps(document))
    return dm.load_fit(tmp_path / "fit.json")


@pytest.mark.parametrize("term", NEEDS)
def test_a_fit_that_has_lost_any_of_its_state_does_not_predict(term, tmp_path):
    fit = full_fit(DATA, f"y ~ {term}")
    ((key, state),) = fit.to_dict()["working"]["encoding"]["states"].items()
    parts = [{k: v for k, v in state.items() if k != lost} for lost in NEEDS[term]]
    for states in (None, {}, {key: None}, {key: {}}, *({key: part} for part in parts)):
        damaged = with_states(fit, states, tmp_path)
        assert damaged.params.equals(fit.params)
        with pytest.raises(dm.DataError, match=REFUSAL):
            damaged.predict(DATA.head(30))
    assert with_states(fit, {key: state}, tmp_path).predict(DATA).equals(fit.predict(DATA))


def test_a_polynomial_whose_state_is_null_does_not_predict(tmp_path):
    states = {"poly x degree 2": {"alpha": None, "norms2": None}}
    with pytest.raises(dm.DataError, match=REFUSAL):
        with_states(full_fit(DATA, "y ~ poly(x, 2)"), states, tmp_path).predict(DATA.head(30))


def test_a_raw_polynomial_needs_no_state(tmp_path):
    fit = full_fit(DATA, "y ~ poly(x, 2, raw=True)")
    assert with_states(fit, {}, tmp_path).predict(DATA).equals(fit.predict(DATA))


def test_a_subsample_that_has_lost_its_state_is_not_fitted(tmp_path):
    path = tmp_path / "sample.parquet"
    dm.subsample(frame(5000), "y ~ scale(x)", family="gaussian", n=1000).save(path)
    table, manifest = read_parquet(path.read_bytes())
    manifest["pilot"]["anchor"]["encoding"]["states"] = {}
    path.write_bytes(parquet_bytes(table, manifest))
    with pytest.raises(dm.DataError, match=REFUSAL):
        dm.load_subsample(path).fit()


def test_editing_a_fits_dictionary_leaves_its_state_alone():
    fit = full_fit(DATA, "y ~ scale(x)")
    expected = fit.predict(DATA)
    fit.to_dict()["working"]["encoding"]["states"]["scale x"]["center"] = 100.0
    assert fit.predict(DATA).equals(expected)


def test_nested_calls_learn_from_the_inside_out():
    formula = "y ~ poly(np.exp(scale(x)), 2) + center(scale(x) * scale(z))"
    expected, spec = least_squares(DATA, formula)
    fit, few = full_fit(DATA, formula), DATA.head(5)
    assert_same(fit.params, expected)
    np.testing.assert_allclose(fit.predict(few), spec.get_model_matrix(few) @ expected)


@pytest.mark.parametrize("draw", [dm.fit, dm.subsample])
@pytest.mark.parametrize("later", [["c", "a", "b", "new"], ["a", "b", "c"]])
def test_a_pilot_brings_its_state_to_a_lake_with_another_declared_order(draw, later):
    def ordered(rows, levels):
        return rows.assign(g=pd.Categorical(rows.g, levels, ordered=True))

    def learned(fit):
        return sorted(map(json.dumps, fit.to_dict()["working"]["encoding"]["states"].values()))

    formula = "y ~ center(center(x) * (g >= 'b') + scale(z))"
    options = {"family": "gaussian", "n": 10**7, "scheduler": "sync"}
    early, rows = ordered(DATA, ["c", "a", "b"]), ordered(frame(seed=1), later)
    fit = dm.fit(rows, formula, pilot=draw(early, formula, **options), **options)
    assert learned(fit) == learned(full_fit(early, formula))
    term = (rows.x - DATA.x.mean()) * (rows.g >= "b") + rows.z / DATA.z.std()
    expected = np.polyval(np.polyfit(term, rows.y, 1), term)
    np.testing.assert_allclose(fit.predict(rows), expected, rtol=1e-7)
