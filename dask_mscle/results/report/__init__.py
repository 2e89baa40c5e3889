"""A fit as one HTML page that needs no script and no network."""

from __future__ import annotations

import json
from typing import Any

import jinja2

from dask_mscle.errors import printable
from dask_mscle.results.report.coefficients import sections
from dask_mscle.results.report.diagnostics import diagnostics
from dask_mscle.results.report.tables import level_tables, statistics
from dask_mscle.results.summary import describe

# These have sections of their own.
_SHOWN_APART = ("Formula", "Rows", "Deviance", "Log-lik.")
_ESTIMATORS = {
    "mscle": "MSCLE",
    "refined": "Refined",
    "exact": "Exact",
    "ipw": "IPW",
    "naive": "Naive",
}
_MEANINGS = {
    "mscle": "is the most precise use of the subsample alone, if the model is right",
    "refined": "aims at the fit to every row, whether or not the model is right",
    "exact": "is the fit to every row",
    "ipw": "weights each sampled row by the number of rows that it stands for",
    "naive": "ignores how the rows were sampled, so it is biased",
}
_HEADLINES = {
    "class_not_sampled": "A class is not in the subsample",
    "clusters_sampled": "Some standard errors rest on few clusters",
    "collinear_dropped": "Collinear columns were dropped",
    "constant_category": "A category has only one level",
    "damaged_files_skipped": "Damaged files were left out",
    "few_clusters": "There are few clusters",
    "groups_ignored": "The standard errors ignore the groups",
    "keep_rate_unused": "A keep rate is for a class that the data lacks",
    "level_few_rows": "Some levels have very few rows",
    "level_not_sampled": "Some levels are not in the subsample",
    "level_without_events": "Some levels lack an outcome",
    "model_mismatch": "The model does not suit the data",
    "model_unchecked": "The model could not be checked",
    "no_overdispersion": "The counts are not overdispersed",
    "not_estimable": "Some coefficients have no estimate",
    "pilot_drift": "New data differs from the old",
    "reference_moved": "A reference level was changed",
    "refined_excess": "The estimate is less precise than a fit to every row",
    "refined_no_root": "IPW stands in for the refined estimate",
    "state_outgrown": "The lake has outgrown the stored pilot",
    "thin_sample": "The subsample is too thin for some coefficients",
}
_COUNTS = {
    "read": "read",
    "filtered_out": "filtered out",
    "dropped_missing": "with a missing value",
    "zero_weight": "of zero weight",
    "used": "used",
    "sampled": "sampled",
}


def render_report(overview: dict[str, Any]) -> str:
    """`overview` is the content of a fit's file; its working basis is not needed."""
    fits, rows = [overview, *filter(None, [overview["comparison"]])], overview["rows"]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        # Markup is a subclass of str, and must stay one.
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    return environment.get_template("page.html.j2").render(
        fit=overview,
        estimators=[(_ESTIMATORS[f["estimator"]], _MEANINGS[f["estimator"]]) for f in fits],
        warnings=[
            (_HEADLINES.get(notice["code"], "Take a second look"), notice)
            for notice in overview["warnings"]
        ],
        counts=[(label, f"{rows[key]:,}") for key, label in _COUNTS.items() if key in rows],
        facts=[fact for fact in describe(overview) if fact[0] not in _SHOWN_APART],
        diagnostics=diagnostics(overview),
        statistics=statistics(overview),
        sections=sections(fits),
        levels=level_tables(overview),
        provenance=_provenance(overview["provenance"]),
    )


def _provenance(provenance: dict[str, Any]) -> list[tuple[str, str]]:
    stated = {
        "Source": provenance["source"],
        "Files": f"{provenance['files']:,}",
        "Fingerprint": provenance["fingerprint"],
        "Version": f"dask-mscle {provenance['version']}",
        **provenance["options"],
    }
    return [
        (name, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))
        for name, value in stated.items()
        if value not in (None, [], {})
    ]
