"""Ridge, lasso and elastic net, by Newton steps on a quadratic model with the penalty added."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_mscle.stats.arrays import Array
from dask_mscle.stats.likelihood import Likelihood
from dask_mscle.stats.linalg import solver
from dask_mscle.stats.solver import Outcome, Solution, dispersion_vanishes, scoring_matrix
from dask_mscle.stats.squares import dense, submatrix

_MOST_ROUNDS = 500


@dataclass(frozen=True)
class Penalty:
    """strength * (l1_ratio * |b| + (1 - l1_ratio) * b^2 / 2), summed over the coefficients b.

    The parameters at the places `penalised` are `to_working @ b`; the others are free of it.
    """

    l1_ratio: float
    penalised: Array
    to_working: Array
    from_working: Array

    def of(self, theta: Array) -> float:
        """At a strength of 1."""
        b = self.from_working @ theta[self.penalised]
        return float(self.l1_ratio * np.abs(b).sum() + (1 - self.l1_ratio) * (b @ b) / 2)

    @cached_property
    def _squares(self) -> Array:
        return self.from_working.T @ self.from_working

    def curvature(self, size: int, strength: float) -> Array:
        """Of the ridge, over all parameters."""
        result = np.zeros((size, size))
        result[np.ix_(self.penalised, self.penalised)] = (
            strength * (1 - self.l1_ratio) * self._squares
        )
        return result

    def step(
        self, theta: Array, gradient: Array, information: Array, free: Array, strength: float
    ) -> Array:
        """To the maximum of the quadratic model less the penalty."""
        inner = self.penalised
        outer = np.setdiff1d(np.flatnonzero(free), inner)
        # The others are solved for first, so that columns far from zero cost no digits.
        solve = solver(submatrix(information, outer)) if len(outer) else np.asarray
        border = information[np.ix_(outer, inner)]
        shares = solve(border)
        curvature = self._mapped(self._mapped(submatrix(information, inner) - border.T @ shares).T)
        slope = self._mapped(gradient[inner] - shares.T @ gradient[outer])
        b = self.from_working @ theta[inner]
        ridge = strength * (1 - self.l1_ratio)
        curvature[np.diag_indices(len(b))] = curvature.diagonal() * (1 + 1e-12) + ridge
        new = _lasso(curvature, slope - ridge * b, b, strength * self.l1_ratio)
        step = np.zeros(len(theta))
        step[inner] = self.to_working @ new - theta[inner]
        step[outer] = solve(gradient[outer]) - shares @ step[inner]
        return step

    def _mapped(self, values: Array) -> Array:
        return self.to_working.T @ values


def _lasso(curvature: Array, slope: Array, start: Array, strength: float) -> Array:
    """Maximise slope . d - d' curvature d / 2 - strength * |start + d|, and give start + d.

    A sweep over the coordinates finds which are zero, and a Newton step solves for the others.
    """
    if not strength:
        return start + solver(curvature)(slope)
    b, slope, diagonal = start.copy(), slope.copy(), curvature.diagonal()
    for _ in range(_MOST_ROUNDS):
        for j in np.flatnonzero((b != 0) | (np.abs(slope) > strength)).tolist():
            pull = slope[j] + diagonal[j] * b[j]
            new = (
                np.sign(pull) * (abs(pull) - strength) / diagonal[j]
                if abs(pull) > strength
                else 0.0
            )
            slope -= curvature[j] * (new - b[j])
            b[j] = new
        active, reached = np.flatnonzero(b), True
        if len(active):
            move = solver(submatrix(curvature, active))(
                slope[active] - strength * np.sign(b[active])
            )
            crossing = move * b[active] < -(b[active] ** 2)
            if not (reached := not crossing.any()):
                move = _without_crossing(curvature, slope, b, active, move, strength)
            b[active] += move
            slope -= move @ curvature[active]
        if reached and (np.abs(slope[b == 0]) <= strength * (1 + 1e-9)).all():
            break
    return b


def _without_crossing(
    curvature: Array, slope: Array, b: Array, active: Array, move: Array, strength: float
) -> Array:
    """The longest part of the move, with what would cross zero stopped there, that gains."""
    own, block = b[active], submatrix(curvature, active)
    for length in 0.5 ** np.arange(30):
        trial = np.where(length * move * own < -own * own, -own, length * move)
        cost = strength * (np.abs(own + trial) - np.abs(own)).sum()
        if slope[active] @ trial - trial @ block @ trial / 2 > cost:
            return trial
    return 0 * move


def maximise_penalised(
    likelihood: Likelihood,
    start: Array,
    free: Array,
    penalty: Penalty,
    strength: Callable[[Array], float],
    *,
    max_iterations: int = 100,
    tolerance: float = 1e-12,
) -> Solution:
    """As `solver.maximise`. The strength may depend on the dispersion."""
    point, step, previous = likelihood.at(start), np.zeros(len(start)), np.inf
    for iteration in range(1, max_iterations + 1):
        information = dense(scoring_matrix(likelihood, point, observed=previous < 1))
        if not (np.isfinite(point.value) and np.isfinite(information).all()):
            break
        now = strength(point.theta)
        step = penalty.step(point.theta, point.gradient, information, free, now)
        decrement = float(step @ (information + penalty.curvature(len(step), now)) @ step)
        if decrement < tolerance or previous / 2 < decrement < 1e-8:
            return Solution(likelihood.at(point.theta + step), Outcome.CONVERGED, iteration, step)
        if free[-1] and dispersion_vanishes(likelihood, point):
            return Solution(point, Outcome.NO_DISPERSION, iteration, step)
        before = point.value - now * penalty.of(point.theta) - 1e-11 * abs(point.value)
        for length in 0.5 ** np.arange(30):
            trial = likelihood.at(point.theta + length * step)
            if trial.value - now * penalty.of(trial.theta) >= before - 1e-5 * (decrement < 1e-4):
                break
        else:
            break
        point, previous = trial, decrement
    return Solution(point, Outcome.UNFINISHED, iteration, step)
