"""Names and coefficients, against formulaic's own model matrix."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
from formulaic import Formula
from hypothesis import given, settings
from hypothesis import strategies as st

import dask_mscle as dm
from dask_mscle.errors import DataError, FitError, UsageError
from dask_mscle.formula.expression import Expression
from dask_mscle.formula.terms import parse_terms, removed_columns
from tests.formula.support import assert_same, frame, full_fit, least_squares

DATA = frame()

TERMS = [
    "1",
    "x + z",
    "g + x + h",
    "C(g)",
    "C(k)",
    "C(flag)",
    "flag + flag:x",
    "C(x > 3)",
    "C(k % 3)",
    "C(np.floor(z / 3))",
    "C(np.where(x > 3, 1, 0))",
    "C(g, contr.treatment('b'))",
    "C(g, contr.treatment(base='c'))",
    "C(k, Treatment(reference=10))",
    "C(g, contr.SAS)",
    "C(g, contr.sum)",
    "C(g, Sum)",
    "C(k, contr.helmert)",
    "C(k, contr.diff)",
    "C(k, contr.poly)",
    "C(g, levels=['c', 'a', 'b'])",
    "C(g, contr.sum, levels=['c', 'a', 'b'])",
    "C(k, contrasts=contr.helmert(), levels=[300, 2, 10, -1])",
    "x * z",
    "x:z",
    "x + x:z",
    "g * x",
    "x:g",
    "g + x:g",
    "x + x:g",
    "g * h",
    "g:h",
    "g + g:h",
    "h + g:h",
    "g:h:x",
    "g * h * x",
    "x:z:g",
    "g:x + h:z",
    "g:x + h:x",
    "g:h + h:C(k)",
    "C(g, contr.sum) * C(h, contr.sum) * x",
    "C(g, contr.helmert):x + x",
    "C(g, contr.treatment('c')):C(k, contr.poly)",
    "(x + z + g) ** 2",
    "(x + z + h) ^ 3",
    "x * g - x",
    "g / x",
    "g / h / x",
    "x %in% g",
    "0 + x",
    "x + z - 1",
    "0 + g",
    "0 + g + h + x",
    "0 + x + C(g, contr.sum)",
    "0 + g:h",
    "0 + g:x",
    "0 + x * g",
    "0 + x:z + h",
    "np.log(z) + I(x ** 2) + {x * z}",
    "log(z) + exp(x / 9) + np.sqrt(z):g",
    "I(x > 3) + I(-z) + np.clip(x, 0, 4) + np.maximum(z, 5)",
    "I((x > 3) & (z < 5)) + I(g == 'a')",
    "np.sin(2 * np.pi * z / 9)",
    ".",
    ". - x",
    ". - g - k + C(k)",
    ". + x:z",
    "0 + .",
    "(. - g - k - flag) ** 2",
]
STATEFUL = [
    "scale(x)",
    "center(x) * g",
    "scale(x, center=False) + standardize(z)",
    "I(scale(x) ** 2) + scale(np.log(z))",
    "poly(x, 3)",
    "poly(x, degree=2, raw=True) + poly(z, 1)",
    "poly(x, 2) * h",
    "poly(x, 2):poly(z, 2)",
    "0 + g:poly(x, 2)",
    "bs(x, df=5)",
    "bs(x, 4) + bs(z, df=3, degree=1):h",
    "bs(z, knots=[3, 6], lower_bound=0, upper_bound=10)",
    "0 + cr(x, df=4)",
    "cr(x, df=4, constraints='center') + g",
    "cc(z, df=4, constraints='center')",
    "0 + cc(z, df=5, lower_bound=1, upper_bound=9)",
]


@pytest.mark.parametrize("terms", TERMS + STATEFUL)
def test_terms_match_formulaic(terms, tmp_path):
    expected, spec = least_squares(DATA, f"y ~ {terms}")
    fit = full_fit(DATA, f"y ~ {terms}")
    assert_same(fit.params, expected)
    if terms in STATEFUL or "contr." in terms:
        fit.save(tmp_path / "fit.json")
        rows = DATA.iloc[[7, 3]]
        predicted = dm.load_fit(tmp_path / "fit.json").predict(rows)
        np.testing.assert_allclose(predicted, spec.get_model_matrix(DATA).iloc[[7, 3]] @ expected)


@pytest.mark.parametrize(
    ("terms", "reference"),
    [
        ("scale(x)", None),
        ("poly(x, 3)", None),
        ("bs(x, df=5)", "bs(x, df=5, extrapolation='extend')"),
        ("cr(x, df=4, constraints='center')", None),
        ("cc(x, df=4, constraints='center')", None),
    ],
)
def test_a_saved_fit_replays_its_state_beyond_the_range(terms, reference, tmp_path):
    full_fit(DATA, f"y ~ {terms}").save(tmp_path / "fit.json")
    fit = dm.load_fit(tmp_path / "fit.json")
    coefficients, spec = least_squares(DATA, f"y ~ {reference or terms}")
    far = pd.DataFrame({"x": [-40.0, 3.0, 55.0]})
    expected = spec.get_model_matrix(far).to_numpy() @ coefficients.to_numpy()
    np.testing.assert_allclose(fit.predict(far), expected, rtol=1e-6)
    np.testing.assert_allclose(fit.predict({"x": 55.0}), expected[2:], rtol=1e-6)
    assert np.isnan(fit.predict(pd.DataFrame({"x": [np.nan, 1.0]}))).tolist() == [True, False]


def test_calls_with_the_same_words_in_another_order_learn_apart(tmp_path):
    formula = "y ~ scale(np.where(x > 3, np.log(z), 0)) + scale(np.where(x > 3, 0, np.log(z)))"
    expected, spec = least_squares(DATA, formula)
    full_fit(DATA, formula).save(tmp_path / "fit.json")
    fit = dm.load_fit(tmp_path / "fit.json")
    assert_same(fit.params, expected)
    few = DATA.head(5)
    np.testing.assert_allclose(fit.predict(few), spec.get_model_matrix(few) @ expected)


def test_a_set_of_texts_has_one_state_in_every_process():
    """Any order but a fixed one would leave another process without what was learned."""
    states = {}
    expression = Expression.parse("center(g in {'f', 'b', 'e', 'a', 'd', 'x', 'y'})", "term")
    expression.learn(pa.record_batch({"g": ["a", "c"]}), states)
    assert list(states) == ["center g In a b d e f x y"]


@pytest.mark.parametrize("terms", ["scale(x)", "poly(x, 3)", "bs(x, df=3)"])
def test_rows_beyond_the_pilots_range_are_fitted(terms, tmp_path):
    data = frame(24_000).sort_values("x")
    data.to_parquet(tmp_path / "sorted.parquet", row_group_size=200)
    fit = full_fit(tmp_path, f"y ~ {terms}")
    # Whatever was learned from part of the rows, these terms span the same functions.
    degree = 1 if terms == "scale(x)" else 3
    expected = np.polyval(np.polyfit(data.x, data.y, degree), data.x)
    np.testing.assert_allclose(fit.predict(data), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("column", "formula", "names"),
    [
        ("a b", "y ~ `a b` + z", ["a b", "z"]),
        ("a b", "y ~ np.abs(`a b`) + `a b`:z", ["np.abs(`a b`)", "a b:z"]),
        ("a b", "y ~ . - z", ["a b"]),
        ("a b", "y ~ . - `a b`", ["z"]),
        ("it's ~ (x)", "y ~ `it's ~ (x)`", ["it's ~ (x)"]),
        ("x", "y ~ x + `x` + z", ["x", "z"]),
        ("a.b", "y ~ a.b + np.abs(a.b)", ["a.b", "np.abs(a.b)"]),
        ("a.b", "y ~ . - a.b", ["z"]),
        ("2020", "y ~ `2020`", ["2020"]),
        ("größe", "y ~ größe + np.abs(größe)", ["größe", "np.abs(größe)"]),
        ("µg", "y ~ µg + np.abs(µg)", ["µg", "np.abs(`µg`)"]),
        ("class", "y ~ class + np.abs(class)", ["class", "np.abs(`class`)"]),
        ("log", "y ~ log + log(z)", ["log", "log(z)"]),
        ("C", "y ~ C", ["C"]),
        ("_", "y ~ .", ["_", "z"]),
        ("column_0", "y ~ `z` + column_0", ["z", "column_0"]),
    ],
)
def test_awkward_column_names(column, formula, names):
    data = DATA[["y", "x", "z"]].rename(columns={"x": column})
    fit = full_fit(data, formula)
    assert list(fit.params.index) == ["Intercept", *names]
    if names == [column, "z"]:
        np.testing.assert_allclose(fit.params, least_squares(DATA, "y ~ x + z")[0])


@pytest.mark.parametrize(
    ("response", "expected"),
    [
        ("np.log(y)", np.log(DATA.y)),
        ("I(y / z)", DATA.y / DATA.z),
        ("{y - z}", DATA.y - DATA.z),
        ("y - 2 * z", DATA.y - 2 * DATA.z),
        ("`y`", DATA.y),
        ("yield", DATA.y),
    ],
)
def test_expression_responses(response, expected):
    fit = full_fit(DATA.assign(**{"yield": DATA.y}), f"{response} ~ x + g")
    assert_same(fit.params, least_squares(DATA.assign(y=expected), "y ~ x + g")[0])


@pytest.mark.parametrize(
    ("formula", "offset", "family", "y"),
    [
        ("I(y > 13) ~ x * h", None, "binomial", DATA.y > 13),
        ("g == 'b' ~ y * h", "z / 9", "binomial", DATA.g == "b"),
        ("np.floor(y) ~ x * h", "np.log(z)", "poisson", np.floor(DATA.y)),
    ],
)
def test_other_families_and_offsets_match_statsmodels(formula, offset, family, y):
    matrix = Formula(formula.partition("~")[2]).get_model_matrix(DATA)
    shift = {None: None, "z / 9": DATA.z / 9, "np.log(z)": np.log(DATA.z)}[offset]
    kind = getattr(sm.families, family.title())()
    expected = sm.GLM(y.astype(float), matrix, kind, offset=shift).fit(cov_type="HC0", tol=1e-12)
    fit = full_fit(DATA, formula, family, offset=offset)
    assert_same(fit.params, expected.params, 1e-6)
    assert_same(fit.bse, expected.bse, 1e-6)


def test_dot_leaves_out_the_columns_of_the_response_and_offset():
    fit = full_fit(DATA[["y", "x", "z", "k", "h"]], "I(y / z) ~ .", offset="k / 300")
    assert list(fit.params.index) == ["Intercept", "x", "h[T.v]"]


@pytest.mark.parametrize(
    ("terms", "removed"),
    [(". - a - `b c`-d.e", ["a", "b c", "d.e"]), (". - (a + b)", ["a", "b"]), ("I(a - b) - 1", [])],
)
def test_removed_columns(terms, removed):
    assert removed_columns(terms) == removed


def test_pandas_categoricals_are_categories_with_sorted_levels():
    data = DATA.assign(
        g=pd.Categorical(DATA.g, ["c", "unused", "b", "a"]), k=DATA.k.astype("category")
    )
    expected = least_squares(data.assign(g=DATA.g), "y ~ g + k + x")[0]
    assert_same(full_fit(data, "y ~ g + k + x").params, expected)


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("where(x > 3, 'high', 'low')", np.where(DATA.x > 3, "high", "low")),
        ("np.where(x > 3, g, h)", np.where(DATA.x > 3, DATA.g, DATA.h)),
        ("np.where(g == 'a', 'other', g)", DATA.g.replace("a", "other")),
    ],
)
def test_where_chooses_between_texts(term, values):
    expected = least_squares(DATA.assign(w=values), "y ~ w")[0]
    np.testing.assert_allclose(full_fit(DATA, f"y ~ {term}").params, expected)


def test_minus_zero_is_the_level_zero():
    data = DATA.assign(x=np.clip(DATA.x - 3, -1, 1))
    assert np.signbit(np.round(data.x)[np.round(data.x) == 0]).any()
    fit = full_fit(data, "y ~ C(np.round(x))")
    expected = least_squares(data.assign(x=np.round(data.x) + 0.0), "y ~ C(x)")[0]
    assert list(fit.params.index[1:]) == ["C(np.round(x))[T.0.0]", "C(np.round(x))[T.1.0]"]
    np.testing.assert_allclose(fit.params, expected)


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y", UsageError, "response ~ terms"),
        ("~ x", UsageError, "response ~ terms"),
        ("y ~ x +", UsageError, "Cannot read the terms"),
        ("y ~ (x", UsageError, "Cannot read the terms"),
        ("y ~ x)", UsageError, "Cannot read the terms"),
        ("y ~ x ** z", UsageError, "Cannot read the terms"),
        ("y ~ x ** 0", UsageError, "Cannot read the terms"),
        ("y ~ x | g", UsageError, "one sum of terms"),
        ("y ~ 0", UsageError, "not empty"),
        ("y ~ 2:x", UsageError, "inside I"),
        ("y ~ I(x ^ 2)", UsageError, r"\*\* for a power"),
        ("y ~ I(2)", UsageError, "uses no column"),
        ("y ~ offset(x)", UsageError, "offset option"),
        ("y ~ np.lgo(x)", UsageError, "Did you mean 'np.log'"),
        ("y ~ I(C(g))", UsageError, "whole factor"),
        ("y ~ C(g, levels=[['a']])", UsageError, "levels="),
        ("y ~ C(g, contr.treatment(['a']))", UsageError, "contrasts that are not allowed"),
        ("y ~ where(isnull(x), 0, x)", UsageError, "rows without 'x' are dropped first"),
        ("y ~ x + I(x is None)", UsageError, "dropped first"),
        ("y ~ (x + z + g + h + k) ** 30", UsageError, "products of terms"),
        ("scale(y) ~ x", UsageError, "not allowed there"),
        ("y ~ xx", DataError, "no column 'xx'.*Did you mean 'x'"),
        ("y ~ np.log(g)", DataError, "text, where numbers are needed"),
        ("y ~ np.log(poly(x, 2))", DataError, "stand alone"),
        ("y ~ poly(x, 1000)", DataError, "up to 100"),
        ("y ~ poly(x, 0)", DataError, "at least 1"),
        ("y ~ poly(k, 4)", DataError, "only 4 distinct value"),
        ("y ~ scale(x > 99)", DataError, "only 1 distinct value"),
        ("y ~ bs(k, df=6)", FitError, "too few values"),
        ("y ~ x + Intercept", UsageError, "intercept's name"),
        ("y ~ where(flag, g, 1)", DataError, "two numbers or two texts"),
        ("y ~ C(g, levels=['a', 'b'])", DataError, "does not list 'c'"),
        ("y ~ C(k, contr.treatment('10'))", DataError, "data has as 10"),
        ("y ~ x + I(2 * x)", FitError, r"Collinear.*x, I\(2 \* x\)"),
        ("y ~ cr(x, df=4)", FitError, "constraints='center'"),
    ],
)
def test_faults_are_named(formula, error, message):
    with pytest.raises(error, match=message):
        full_fit(DATA, formula)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(["+", "-", " + ", " - "]),
            st.sampled_from(
                [".", "x", "`x`", "z", "I", "`a b`", "class", "in", "column_0", "True"]
            ),
        ),
        max_size=5,
    ),
    st.sampled_from([".", "x", "`a b`"]),
)
def test_plain_sums_are_read_as_formulaic_reads_them(rest, first):
    text = first + "".join(sign + word for sign, word in rest)

    def read(text):
        factors, terms = parse_terms(text, lambda: ["z", "a b", "x", "class"])
        return [(factor.name, factor.source) for factor in factors], terms

    assert read(text) == read(f"1 + {text}")
