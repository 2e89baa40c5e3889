"""The linear maps of the designs that need the pilot's information: a-optimal and mspe."""

from __future__ import annotations

import numpy as np

from dask_mscle.formula.reporting import Reporting
from dask_mscle.model.anchor import Scored
from dask_mscle.stats.arrays import Array
from dask_mscle.stats.likelihood import Likelihood
from dask_mscle.stats.linalg import solver
from dask_mscle.stats.squares import Square, dense, plus_diagonal
from dask_mscle.stats.threads import stretches

_CHUNK_VALUES = 1 << 20


def inverse_information(likelihood: Likelihood, scored: Scored) -> Array:
    """The map from working columns to F^-1 x in reported ones. Classes share one, their mean."""
    rows = scored.derivatives
    variance = np.mean([rows.expected(j, j) for j in range(likelihood.outputs)], axis=0)
    information = _steadied(scored.matrix.gram(variance * likelihood.weights))
    return solver(information)(Reporting(scored.anchor.encoding).from_working.T).T


def prediction_map(likelihood: Likelihood, scored: Scored) -> Array:
    """The map from a row's score to the change that it makes in all rows' class probabilities.

    With B the derivative of a row's probabilities in the parameters, it is a root of the mean of
    B'B, times the inverse information (Yao, Zou and Wang, 2023).
    """
    slopes = scored.anchor.family.mean(scored.eta)[:, None] * _scores_by_class(scored)
    squares = likelihood.assemble(
        lambda j, k: np.einsum("cr,cr->r", slopes[:, j], slopes[:, k]), likelihood.weights
    )
    values, vectors = np.linalg.eigh(dense(squares) / squares.diagonal().max())
    information = _steadied(likelihood.assemble(scored.derivatives.expected, likelihood.weights))
    return solver(information)(vectors * np.sqrt(np.maximum(values, 0))).T


def prediction_scores(scored: Scored, mapping: Array) -> Array:
    """(classes, rows): the size of that change, had the row been of each class."""
    scores, matrix, outputs = _scores_by_class(scored), scored.matrix, len(scored.eta)
    table = matrix.spread(mapping.reshape(-1, len(matrix.parameters)))
    sizes = np.empty((len(scores), matrix.rows))
    for rows in stretches(matrix.rows, max(_CHUNK_VALUES // len(table), 16)):
        mapped = matrix.take(rows).times(table).reshape(len(mapping), outputs, -1)
        products = np.einsum("mjr,mkr->jkr", mapped, mapped)
        own = scores[:, :, rows]
        sizes[:, rows] = np.einsum("cjr,cjr->cr", np.einsum("jkr,ckr->cjr", products, own), own)
    return np.sqrt(np.maximum(sizes, 0))


def _scores_by_class(scored: Scored) -> Array:
    """(classes, outputs, rows)."""
    family, classes = scored.anchor.family, range(len(scored.anchor.classes))
    return np.array([family.score(np.full(len(scored.y), k), scored.eta, 0.0) for k in classes])


def _steadied(information: Square) -> Square:
    return plus_diagonal(information / information.diagonal().max(), 1e-9)
