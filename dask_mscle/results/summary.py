"""A fit as text, and the same tables as HTML for notebooks."""

from __future__ import annotations

import html
import itertools
import math
import textwrap
from dataclasses import dataclass
from typing import Any

from dask_mscle.errors import printable
from dask_mscle.results.normal import positive_limits, quantile, two_sided_p
from dask_mscle.stats.families import stored_family


@dataclass(frozen=True)
class Table:
    heading: list[str]
    rows: list[list[str]]


class Summary(str):
    """Text that also prints well at a prompt and in Jupyter."""

    facts: list[tuple[str, str]]
    tables: list[Table]
    warnings: list[str]

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        def line(cells: Any, first: str, rest: str, align: str = "right") -> str:
            head, *tail = (html.escape(cell) for cell in cells)
            others = "".join(f'<{rest} style="text-align:{align}">{c}</{rest}>' for c in tail)
            return f'<tr><{first} style="text-align:left">{head}</{first}>{others}</tr>'

        parts = [[line(fact, "th", "td", "left") for fact in self.facts]]
        for table in self.tables:
            parts.append(
                [line(table.heading, "th", "th"), *(line(r, "td", "td") for r in table.rows)]
            )
        tables = "".join(f"<table>{''.join(part)}</table>" for part in parts)
        warnings = "".join(f"<p><b>Warning</b> {html.escape(text)}</p>" for text in self.warnings)
        # The classes keep MathJax away from dollar signs in users' names.
        return f'<div class="tex2jax_ignore mathjax_ignore">{tables}{warnings}</div>'


def summarise(fit: dict[str, Any], alpha: float) -> Summary:
    """`fit` is the content of a fit's file."""
    facts, tables = describe(fit), _tables(fit, alpha)
    warnings = [f"({notice['code']}) {notice['message']}" for notice in fit["warnings"]]
    every = [[printable(cell) for cell in row] for t in tables for row in (t.heading, *t.rows)]
    widths = [max(map(len, column)) for column in zip(*every, strict=True)]
    total = max(78, sum(widths) + 2 * len(widths) - 2)
    widths[0] += total - sum(widths) - 2 * len(widths) + 2

    def line(cells: list[str]) -> str:
        numbers = (cell.rjust(width) for cell, width in zip(cells[1:], widths[1:], strict=True))
        return "  ".join([printable(cells[0]).ljust(widths[0]), *numbers]).rstrip()

    def wrapped(label: str, text: str) -> list[str]:
        return textwrap.wrap(
            printable(text), total, initial_indent=label.ljust(13), subsequent_indent=" " * 13
        )

    lines = [*(part for name, text in facts for part in wrapped(f"{name}:", text)), "=" * total]
    for table in tables:
        lines += [line(table.heading), "-" * total, *map(line, table.rows), "=" * total]
    lines += [part for text in warnings for part in wrapped("Warning:", text)]
    summary = Summary("\n".join(lines))
    summary.facts, summary.tables, summary.warnings = facts, tables, warnings
    return summary


def describe(fit: dict[str, Any]) -> list[tuple[str, str]]:
    """What was fitted, to what and how, as labelled sentences."""
    options = fit["provenance"]["options"]
    facts = {
        "Formula": fit["formula"],
        "Offset": fit["offset"],
        **{role.capitalize(): fit.get(role) for role in ("weights", "frequency", "trials")},
        "Groups": fit.get("clusters")
        and f"{fit['groups'].strip('`')}, {fit['clusters']:,} clusters",
        "Filter": fit["filter"],
        "Family": _family(fit),
        "Estimator": _estimator(fit),
        "Penalty": options.get("penalty")
        and f"{options['penalty']:g} with l1_ratio {options['l1_ratio']:g}. The estimates are "
        "shrunk on purpose, so they have no standard errors",
        "Rows": _rows(fit["rows"]),
        **_statistics(fit.get("statistics")),
        "Model check": fit["model_check"] and _check(fit["model_check"]),
        "Excess": fit["excess"] is not None and _excess(fit),
        "Seconds": ", ".join(f"{stage} {taken:.2f}" for stage, taken in fit["seconds"].items()),
    }
    return [(name, text) for name, text in facts.items() if text]


def _family(fit: dict[str, Any]) -> str:
    text, classes = f"{fit['family']}, {fit['link']} link", fit["classes"]
    if fit.get("power"):
        text += f", power {fit['power']:g}"
    if not classes:
        return text
    if stored_family(fit).is_binary:
        return f"{text}; the event is {classes[1]!r}, against {classes[0]!r}"
    return f"{text}; the baseline class is {classes[0]!r}"


def _estimator(fit: dict[str, Any]) -> str:
    text, options = fit["estimator"], fit["provenance"]["options"]
    if text == "naive":
        text += " (biased)"
    elif text == "refined" and not stored_family(fit).is_conditional_exact("weights" in fit):
        text += " (this model has no MSCLE)"
    if fit["passes"] > 1:
        text += f", {fit['passes']} passes"
    if fit["covariance"] != "none":
        text += f", {fit['covariance']} covariance"
    return f"{text}; design {options['design']}, seed {options['seed']}"


def _rows(rows: dict[str, int]) -> str:
    unweighted = f", {rows['zero_weight']:,} of zero weight" if "zero_weight" in rows else ""
    return (
        f"{rows['read']:,} read, {rows['filtered_out']:,} filtered out, "
        f"{rows['dropped_missing']:,} missing{unweighted}, {rows['used']:,} used, "
        f"{rows['sampled']:,} sampled"
    )


def _statistics(found: dict[str, Any] | None) -> dict[str, str]:
    """Each is for the best fit of all usable rows."""
    if not found:
        return {}

    def shown(key: str, error: float | None = None) -> str:
        error = found[f"{key}_error"] if error is None else error
        digits = 2 if abs(found[key]) >= 10 else 5
        return f"{found[key]:,.{digits}f}" + (
            f" +- {error:,.{digits}f}" if error >= 10**-digits / 2 else ""
        )

    facts = {"Deviance": f"{shown('deviance')}; null {shown('null_deviance')}"}
    if found["llf"] is not None:
        facts["Log-lik."] = shown("llf")
    if found["aic"] is not None:
        facts["Log-lik."] += f"; AIC {shown('aic', 0)}; BIC {shown('bic', 0)}"
    return facts


def _check(check: dict[str, Any]) -> str:
    overall = f"chi-squared {check['statistic']:,.1f} on {check['df']} df"
    if "p_values" not in check:
        return f"{overall} against {check['against']}, p = {check['p_value']:.3g}"
    return f"p = {check['p_value']:.3g} against {check['against']} ({overall})"


def _excess(fit: dict[str, Any]) -> str:
    worst = fit.get("worst_excess")
    most = f"; at most {worst['excess']:.3g}, for {worst['term']}" if worst else ""
    return f"{fit['excess']:.3g} of the full fit's variance{most}"


def number(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "nan"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.2e}"


def _tables(fit: dict[str, Any], alpha: float) -> list[Table]:
    multiple = quantile(alpha)
    heading = ["estimate", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    tables = []
    for label, entries in itertools.groupby(fit["coefficients"], key=lambda entry: entry["class"]):
        title = "" if label is None else f"{fit['response']} = {label}"
        tables.append(Table([title, *heading], [_row(entry, multiple) for entry in entries]))
    if dispersion := fit["dispersion"]:
        value, error = dispersion["estimate"], dispersion["std_error"]
        limits = map(number, positive_limits(value, error, alpha))
        tables[-1].rows.append(
            [f"({dispersion['name']})", number(value), number(error), "", "", *limits]
        )
    if fit["comparison"] and any(notice["code"] == "model_mismatch" for notice in fit["warnings"]):
        _add_comparison(tables, fit["comparison"])
    return tables


def _add_comparison(tables: list[Table], other: dict[str, Any]) -> None:
    entries = iter([*other["coefficients"], other["dispersion"]])
    for table in tables:
        table.heading.extend([other["estimator"], "std err"])
        for row, entry in zip(table.rows, entries, strict=False):
            row.extend([number(entry["estimate"]), number(entry["std_error"])])


def _row(entry: dict[str, Any], multiple: float) -> list[str]:
    value, error = entry["estimate"], entry["std_error"]
    if value is None or not error:
        return [entry["term"], number(value), number(error), *["nan"] * 4]
    z = value / error
    tests = (f"{z:.2f}", f"{two_sided_p(z):.3f}")
    limits = (number(value - multiple * error), number(value + multiple * error))
    return [entry["term"], number(value), number(error), *tests, *limits]
