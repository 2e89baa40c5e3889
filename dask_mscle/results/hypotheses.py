"""Tests on a fit: of its terms, of linear constraints, and against a smaller model."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dask_mscle.errors import DataError, MscleWarning, UsageError, listing
from dask_mscle.model.fitted import Fitted
from dask_mscle.results.constraints import numbers_read_as_names, read_constraints
from dask_mscle.results.normal import quantile, two_sided_p
from dask_mscle.results.records import Record
from dask_mscle.stats.arrays import Array
from dask_mscle.stats.families.special import chi_squared_tail
from dask_mscle.stats.linalg import null_space, solver

if TYPE_CHECKING:
    import pandas as pd

# A likelihood ratio is undecided if, within so many of its errors, it passes one of these levels.
_ERRORS, _LEVELS = 2.0, (0.05, 0.01, 0.001)
_NEGLIGIBLE_ERROR = 0.05


@dataclass(frozen=True)
class Contrasts:
    """The result of `t_test`, with statsmodels' names and one value for each constraint.

    `effect` is the constraint's left side at the estimate, and `sd` its standard error.
    """

    effect: Array
    sd: Array
    tvalue: Array
    pvalue: Array

    @property
    def statistic(self) -> Array:
        return self.tvalue

    def conf_int(self, alpha: float = 0.05) -> Array:
        return self.effect[:, None] + np.outer(self.sd, [-1, 1]) * quantile(alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        import pandas as pd

        names = ["coef", "std err", "z", "P>|z|", "Conf. Int. Low", "Conf. Int. Upp."]
        values = np.column_stack(
            [self.effect, self.sd, self.tvalue, self.pvalue, self.conf_int(alpha)]
        )
        return pd.DataFrame(values, [f"c{k}" for k in range(len(values))], names)

    def __repr__(self) -> str:
        return repr(self.summary_frame())


@dataclass(frozen=True)
class WaldTest:
    """A chi-squared `statistic` on `df` degrees of freedom."""

    statistic: float
    pvalue: float
    df: int

    @property
    def df_denom(self) -> int:
        """statsmodels' name for `df`."""
        return self.df


class LikelihoodRatio(NamedTuple):
    statistic: float
    pvalue: float
    df: int


class Tested:
    """The part of `Fit` that tests."""

    _fitted: Fitted
    _results: dict[str, Any]
    _run: Record

    def _values(self, key: str) -> Array:
        return np.array([entry[key] for entry in self._results["coefficients"]], dtype=float)

    def _covariance(self) -> Array:
        if self._results["covariance"] == "none":
            raise UsageError(
                "A penalised fit has no standard errors, and so no tests. Fit without the penalty."
            )
        return self._fitted.reported_covariance(self._fitted.covariance)

    def _contrasts(self, constraints: Any) -> tuple[Array, Array, Array]:
        """The constraints' left sides at the estimate, their right sides, and the covariance."""
        fitted, covariance = self._fitted, self._covariance()
        names = [
            entry["term"] if entry["class"] is None else f"{entry['class']}:{entry['term']}"
            for entry in self._results["coefficients"]
        ]
        if numbers := numbers_read_as_names(constraints, names):
            _warn(
                f"constraint_ambiguous: This reads {listing(numbers)} as the name of a "
                "coefficient, not as a number. Put a name in backticks, and spell a number "
                "another way, such as 0.0 for 0.",
                depth=2,
            )
        rows, values = read_constraints(constraints, names)
        if lacking := fitted.labels(rows.any(axis=0) & ~fitted.estimable):
            raise UsageError(f"The fit has no estimate for {lacking[0]}, so it cannot be tested.")
        used = np.flatnonzero(rows.any(axis=0))
        rows, covariance = rows[:, used], covariance[np.ix_(used, used)]
        return rows @ self._values("estimate")[used], values, rows @ covariance @ rows.T

    def t_test(self, constraints: str | Sequence[Any] | Array) -> Contrasts:
        """Test linear constraints on the coefficients, each by itself.

        Parameters
        ----------
        constraints : str, list of str, array, or (array, values)
            As in ``"a - b = 0"`` or ``"2 * g[T.b] = x, z = 1"``, by the names of `params`. A
            multinomial's are ``class:term``. An array has a row of weights for each constraint.

        Returns
        -------
        Contrasts
            With `effect`, `sd`, `tvalue`, `pvalue`, `conf_int()` and `summary_frame()`.

        Raises
        ------
        UsageError
            If a constraint cannot be read or has no estimate, or the fit is penalised.

        Warns
        -----
        MscleWarning
            If a number in the text is also a coefficient's name, which is how it is read.

        Examples
        --------
        >>> fit.t_test("Intercept + 2 * x = 0").effect.round(1).tolist() in ([0.0], [-0.0])
        True
        """
        effect, values, covariance = self._contrasts(constraints)
        error = np.sqrt(covariance.diagonal())
        z = (effect - values) / error
        return Contrasts(effect, error, z, np.array([two_sided_p(value) for value in z]))

    def wald_test(self, constraints: str | Sequence[Any] | Array, scalar: bool = True) -> WaldTest:
        """Test linear constraints on the coefficients, all together.

        Parameters
        ----------
        constraints : str, list of str, array, or (array, values)
            As for `t_test`.
        scalar : bool
            Taken for statsmodels' sake. The results are always plain numbers.

        Returns
        -------
        WaldTest
            The chi-squared `statistic`, its `pvalue` and `df`.

        Raises
        ------
        UsageError
            As for `t_test`, and if one constraint follows from the others or contradicts them.

        Warns
        -----
        MscleWarning
            As for `t_test`.

        Examples
        --------
        >>> fit.wald_test("Intercept = 0, x = 0").pvalue < 0.001
        True
        """
        effect, values, covariance = self._contrasts(constraints)
        if math.isnan(statistic := _wald_statistic(effect - values, covariance)):
            also = " Or the clusters are too few to test so many together: test fewer."
            raise UsageError(
                "One constraint follows from the others or contradicts them. Remove it."
                + (also if self._results["covariance"] == "clustered" else "")
            )
        return WaldTest(statistic, chi_squared_tail(statistic, len(effect)), len(effect))

    def wald_test_terms(self) -> pd.DataFrame:
        """For each term, test that all its coefficients are zero.

        Returns
        -------
        pandas.DataFrame
            By term: the chi-squared `statistic`, its `pvalue` and `df`.

        Raises
        ------
        UsageError
            If the fit is penalised.

        Warns
        -----
        MscleWarning
            If a term's covariance is singular, as with more levels than clusters. It gets NaN.

        Examples
        --------
        >>> print(fit.wald_test_terms().loc["x", "df"])
        1
        """
        import pandas as pd

        fitted, estimates, tests = self._fitted, self._values("estimate"), {}
        covariance = self._covariance()
        positions = np.arange(fitted.size).reshape(fitted.outputs, -1)
        for name, span in fitted.reporting.terms.items():
            tested = positions[:, span].ravel()
            tested = tested[fitted.estimable[tested]]
            statistic = _wald_statistic(estimates[tested], covariance[np.ix_(tested, tested)])
            tests[name] = (statistic, chi_squared_tail(statistic, len(tested)), len(tested))
        if singular := [name for name, (value, _, df) in tests.items() if df and math.isnan(value)]:
            _warn(
                f"wald_singular: There is no test for {listing(singular)}: the coefficients rest "
                "on too few clusters or rows to be tested together. The other tests stand. Group "
                "its levels, or test fewer of them with wald_test."
            )
        return pd.DataFrame.from_dict(tests, "index", columns=["statistic", "pvalue", "df"])

    def compare_lr_test(self, restricted: Tested) -> LikelihoodRatio:
        """The likelihood-ratio test of a smaller model, which must be nested in this one.

        It is for all usable rows, and trusts the model's distribution and independent rows. For
        "tweedie" and "quasi-poisson" it is the difference in deviance over this fit's dispersion.

        Parameters
        ----------
        restricted : Fit
            A fit with fewer coefficients, of the same response and family, to the same rows.

        Returns
        -------
        tuple
            The `statistic`, its `pvalue` and `df`.

        Raises
        ------
        UsageError
            If the fits are not of that kind, or one is penalised or has no likelihood.
        DataError
            If they are of different rows, as when one drops more for missing values.

        Warns
        -----
        MscleWarning
            If the error of one pass is too large to decide the test, or the rows are clustered.

        Examples
        --------
        >>> smaller = dm.fit(frame, "y ~ 1", family="binomial", n=20_000)
        >>> statistic, pvalue, df = fit.compare_lr_test(smaller)
        >>> pvalue < 0.001, df
        (True, 1)
        """
        large, small = _comparable(self, restricted)
        key, factor = "maximum", 2.0
        if not self._fitted.family.has_density:
            key, factor = "deviance", -1 / self._results["dispersion"]["estimate"]
        statistic, df = (
            factor * (large[key] - small[key]),
            large["parameters"] - small["parameters"],
        )
        error = abs(factor) * math.hypot(large[f"{key}_error"], small[f"{key}_error"])
        if statistic < -max(4 * error, 1e-9 * abs(factor * large[key]), 1e-3):
            raise UsageError(
                "The smaller model fits better, so it is not nested. Compare their aic."
            )
        high, low = (chi_squared_tail(statistic + k * _ERRORS * error, df) for k in (-1, 1))
        if error > _NEGLIGIBLE_ERROR and any(low < level <= high for level in _LEVELS):
            _warn(
                f"lr_undecided: The statistic is {statistic:.3g} with an error of {error:.2g} from "
                f"the subsamples, so p is anywhere from {low:.2g} to {high:.2g}. Fit both models "
                "with estimator 'exact'."
            )
        if self._results["covariance"] == "clustered":
            _warn(
                "lr_unclustered: This test takes rows to be independent, so with groups do not "
                "trust its p-value. Use wald_test or wald_test_terms, which allow for clusters."
            )
        statistic = max(statistic, 0.0)
        return LikelihoodRatio(statistic, chi_squared_tail(statistic, df), df)


def _wald_statistic(gaps: Array, covariance: Array) -> float:
    """NaN for a singular covariance, whose rounding errors would make any gap look certain."""
    if not len(gaps) or len(null_space(covariance)[0]):
        return math.nan
    return float(gaps @ solver(covariance)(gaps))


def _warn(text: str, depth: int = 1) -> None:
    """Point at the user's line, which is `depth` calls above the function that warns."""
    warnings.warn(text, MscleWarning, stacklevel=2 + depth)


def _comparable(large: Tested, small: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The two fits' statistics."""
    if not isinstance(small, Tested):
        raise UsageError(f"compare_lr_test takes another fit; got {type(small).__name__}.")
    fits = large, small
    if not all(
        fit._results.get("statistics") and fit._results["covariance"] != "none" for fit in fits
    ):
        raise UsageError(
            "One of the fits has no likelihood to compare: it is penalised, has keep_rates, fell "
            "back to IPW or is of format 1. Fit it again, without those."
        )
    models = [fit._fitted.encoding.model.to_json() for fit in fits]
    differing = [
        k
        for k in ("response", "weights", "frequency", "trials")
        if models[0].get(k) != models[1].get(k)
    ]
    if differing or large._fitted.family != small._fitted.family:
        raise UsageError(
            f"The two fits differ in their {[*differing, 'family or link'][0]}. They must share it."
        )
    first, second = (fit._results["statistics"] for fit in fits)
    if not _are_same_rows(
        first,
        second,
        models[0]["offset"] == models[1]["offset"] and not large._fitted.family.shapes,
    ):
        raise DataError(
            f"The two fits are of different rows ({large._run.rows.used:,} and "
            f"{small._run.rows.used:,}), so their likelihoods cannot be compared. Use one source "
            "and filter for both, and leave out rows with missing values by a filter such as "
            "'notnull(x)'."
        )
    if first["parameters"] <= second["parameters"]:
        raise UsageError(
            f"The restricted fit has {second['parameters']} parameters and this one "
            f"{first['parameters']}. Call compare_lr_test on the larger fit."
        )
    return first, second


def _are_same_rows(first: dict[str, Any], second: dict[str, Any], same_null: bool) -> bool:
    """By their places in the lake, and where that tells, by their responses too."""
    error = math.hypot(first["null_deviance_error"], second["null_deviance_error"])
    gap = abs(first["null_deviance"] - second["null_deviance"])
    alike = not same_null or gap <= 10 * error + 1e-9 * first["null_deviance"]
    return (
        alike
        and first["checksum"] == second["checksum"]
        and math.isclose(first["nobs"], second["nobs"])
    )
