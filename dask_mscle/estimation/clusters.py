"""The outer products of the clusters' total scores."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from dask_mscle.errors import Notice, listing
from dask_mscle.estimation.problem import Problem
from dask_mscle.model.cells import slot_keys
from dask_mscle.model.sums.by_cluster import ClusterScores, column_keys
from dask_mscle.model.sums.plan import ALL_KEYS
from dask_mscle.stats.arrays import Array
from dask_mscle.stats.squares import Square
from dask_mscle.stats.threads import stretches

if TYPE_CHECKING:
    from dask_mscle.estimation.anchored import Anchored

_CHUNK_VALUES = 2_000_000
# The large clusters are numbered from 0, and no hash is likely to be as small as this.
_LARGE_KEYS = np.uint64(1 << 20)
_FEWEST_CLUSTERS, _FEWEST_EQUAL_CLUSTERS = 30, 15
# With fewer behind a coefficient, a sample of clusters gives its error to less than 5%.
_AMPLE_CLUSTERS = 100


def cluster_weights(held: ClusterScores) -> Array:
    """How many clusters each one that is held stands for."""
    return np.where(held.scores.keys < _LARGE_KEYS, 1.0, ALL_KEYS / max(held.highest, 1))


def small_sample_factor(count: float, rows: float, parameters: int) -> float:
    """For `count` clusters, as in statsmodels."""
    return float(count / (count - 1) * (rows - 1) / max(rows - parameters, 1))


def _totals(problem: Problem, scores: Array, keys: Array) -> Iterator[tuple[slice, Array]]:
    """For stretches of the sorted `keys`, the (clusters, parameters) sums of their rows' scores."""
    plain, own = problem.plain, problem.clusters
    assert own is not None
    places = np.searchsorted(keys, own)
    rows = np.flatnonzero(keys.take(places, mode="clip") == own)
    rows = rows[np.argsort(places[rows], kind="stable")]
    places = places[rows]
    for some in stretches(len(keys), max(_CHUNK_VALUES // (plain.outputs * plain.matrix.slots), 1)):
        part = slice(*np.searchsorted(places, [some.start, some.stop]))
        count, at, values = some.stop - some.start, places[part] - some.start, scores[:, rows[part]]
        sums = plain.matrix.take(rows[part]).totals_by(values[: plain.outputs], at, count)
        sums = sums.reshape(count, plain.outputs, -1)[:, :, plain.matrix.parameters]
        dispersion = [np.bincount(at, row, count) for row in values[plain.outputs :]]
        yield some, np.column_stack([sums.reshape(count, -1), *dispersion])


def sampled_outer(problem: Problem, scores: Array) -> Array:
    """From the subsample alone, whose rows have these weighted scores."""
    assert problem.clusters is not None
    parts = (sums.T @ sums for _, sums in _totals(problem, scores, np.unique(problem.clusters)))
    return problem.cluster_factor * sum(parts, np.zeros((problem.plain.size,) * 2))


def _anchor_totals(at: Anchored, held: ClusterScores) -> Array:
    """(clusters, parameters)."""
    outputs, slots = len(at.anchor.table), slot_keys(at.encoding)[at.encoding.parameters]
    found = held.in_columns(column_keys(slots, outputs))
    by_output = found[:, :-2].reshape(len(found), outputs, len(slots)).transpose(1, 0, 2)
    totals = at.in_classes(by_output).transpose(1, 0, 2).reshape(len(found), -1)
    return np.column_stack([totals, found[:, -2]])[:, : at.problem.plain.size]


def lake_outer(at: Anchored, terms: Array, unclustered: Square) -> Array:
    """A cluster's total is that at the anchor, plus the subsample's estimate of its change."""
    problem, held = at.problem, at.tally.clusters
    assert problem.clusters is not None
    changes = terms - at.scores * problem.copies
    if problem.plain.family.scales:
        changes[-1] = terms[-1]  # Its score is not summed by cluster.
    outer, noise = np.zeros(unclustered.shape), np.zeros(len(problem.inflation))
    count, complete = 0.0, at.more_clusters is not None
    while True:
        weights = np.ones(len(held.scores)) if complete else cluster_weights(held)
        totals = _anchor_totals(at, held)
        for some, moves in _totals(problem, changes * problem.inflation, held.scores.keys):
            sums = (totals[some] + moves) * np.sqrt(weights[some, None])
            outer += sums.T @ sums
        places, found = held.scores.find(problem.clusters)
        noise[found] = weights[places[found]]
        count += weights.sum()
        if at.more_clusters is None or held.highest == ALL_KEYS:
            break
        del totals
        held = at.more_clusters(held.highest + 1)
    # The subsample's noise adds to every square, by an amount that it can tell.
    surplus = problem.plain.outer(changes, noise * problem.inflation * (problem.inflation - 1))
    if (surplus.diagonal() <= outer.diagonal() / 2).all() and _is_definite(outer - surplus):
        outer -= surplus
    rows, parameters = at.tally.rows.copies, at.rank + problem.plain.family.shapes
    return outer * small_sample_factor(count, rows, parameters)


def _is_definite(matrix: Array) -> bool:
    scale = 1 / np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    return bool(np.linalg.eigvalsh(matrix * scale * scale[:, None]).min() > -0.01)


def few_clusters_notice(held: ClusterScores, column: str, coefficients: int) -> Notice | None:
    weights, rows = cluster_weights(held), held.in_columns(column_keys(np.empty(0, "u8"), 0))[:, -1]
    count, equal = weights.sum(), (weights @ rows) ** 2 / (weights @ rows**2)
    if count >= _FEWEST_CLUSTERS and equal >= _FEWEST_EQUAL_CLUSTERS:
        if count > coefficients:
            return None
        return Notice(
            "few_clusters",
            f"{column} has {count:,.0f} clusters, for {coefficients:,} coefficients. The estimates "
            "stand, but the clustered standard errors of levels that lie in one cluster or a few "
            "are far too small. Ignore those, or group the levels.",
        )
    uneven = f", as uneven as {equal:.0f} of equal size" if equal < 0.8 * count else ""
    return Notice(
        "few_clusters",
        f"{column} has {count:,.0f} clusters{uneven}. The estimates stand, but with so few the "
        "clustered standard errors are too small. Use a finer column, if rows are independent "
        "between its values.",
    )


def sampled_clusters_notice(at: Anchored, influence: Array, names: list[str]) -> Notice | None:
    """`influence` maps a score to the change in each named coefficient."""
    held = at.tally.clusters
    if held.highest == ALL_KEYS or at.more_clusters is not None:
        return None
    weights, squares = cluster_weights(held), (_anchor_totals(at, held) @ influence.T) ** 2
    with np.errstate(invalid="ignore", divide="ignore"):
        enough = (weights @ squares) ** 2 / ((weights * (weights - 1)) @ squares**2)
    if not (
        weak := [name for name, count in zip(names, enough, strict=True) if count < _AMPLE_CLUSTERS]
    ):
        return None
    return Notice(
        "clusters_sampled",
        f"Only {len(weights):,} of about {weights.sum():,.0f} clusters could be summed in one "
        f"pass, too few for the standard errors of {listing(weak, 12)}. The estimates stand. "
        "Estimator 'exact' sums every cluster.",
    )
