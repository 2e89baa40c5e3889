"""Fisher scoring with a line search, finished by Newton steps where it is slow."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

import numpy as np

from dask_mscle.stats.arrays import Array
from dask_mscle.stats.likelihood import Likelihood, Point
from dask_mscle.stats.linalg import Solver, solver
from dask_mscle.stats.matrix import WIDE
from dask_mscle.stats.squares import (
    Square,
    bordered,
    dense,
    is_finite,
    joined,
    plus_diagonal,
    submatrix,
)

# From this many parameters on, the information costs far more than a step and is worth reusing.
_COSTLY_SIZE = 12
_LARGEST_DISPERSION_STEP = 2.0
_SCORING_STEPS = 6
_FLAT_BELOW, _LONGEST_FALL = 15.0, 3.0  # in the log of the mean


class Outcome(Enum):
    CONVERGED = "converged"
    DIVERGED = "diverged"  # the objective levels off while the parameters keep moving
    NO_DISPERSION = "no dispersion"  # the dispersion heads for zero
    UNFINISHED = "unfinished"


@dataclass(frozen=True)
class Solution:
    point: Point
    outcome: Outcome
    iterations: int
    step: Array  # the last one, which shows the parameters that were still moving


@np.errstate(over="ignore", invalid="ignore")  # A step that is not finite ends the search.
def maximise(
    likelihood: Likelihood,
    start: Array,
    free: Array,
    *,
    max_iterations: int = 100,
    tolerance: float = 1e-12,
    rough: bool = False,
    gram: Square | None = None,
) -> Solution:
    """Maximise over the parameters marked `free`.

    It stops when the Newton decrement (about the squared distance left, in standard errors) is
    under `tolerance` and the step is small too. Under separation only the first happens.
    A `rough` solution needs only the first. Given `gram`, about X'X / rows, the first steps
    take all rows to be equally informative, which often saves computing the information at all.
    """
    point = likelihood.at(start)
    step, moving = np.zeros(len(start)), np.flatnonzero(free)
    solve: Solver | None = None
    if gram is not None and likelihood.size >= _COSTLY_SIZE and not likelihood.family.dispersion:
        guess = submatrix(_guessed_information(likelihood, point, gram), moving)
        solve = solver(guess) if is_finite(guess) else None
    history: list[tuple[Array, Array]] = []
    # The dearer a fresh information matrix, the slower the progress that is worth bearing.
    slowest = 0.5 if len(likelihood.matrix.dense) >= WIDE else 0.1
    previous, length, flat_steps = np.inf, 1.0, 0
    for iteration in range(1, max_iterations + 1):
        if not (np.isfinite(point.value) and np.isfinite(point.gradient).all()):
            break
        gradient = point.gradient[free]
        if solve is not None:
            step[free] = _corrected_step(solve, history, gradient)
        if solve is None or not gradient @ step[free] < slowest * previous:
            # Under a wrong model the expected information can make the last steps crawl.
            crawling = iteration > _SCORING_STEPS and length == 1
            information = submatrix(scoring_matrix(likelihood, point, crawling), moving)
            if not is_finite(information):
                break
            solve, history = solver(information), []
            step[free] = solve(gradient)
        decrement = float(gradient @ step[free])
        movement = _relative_size(likelihood, step, point.theta)
        at_rounding_floor = decrement < 1e-4 and decrement > previous / 2 and movement < 1e-7
        if (decrement < tolerance and (rough or movement < 1e-5)) or at_rounding_floor:
            return Solution(point, Outcome.CONVERGED, iteration, step)
        flat_steps = flat_steps + 1 if decrement < 1e-7 and movement > 1e-3 else 0
        if flat_steps > 4:
            return Solution(point, Outcome.DIVERGED, iteration, step)
        if free[-1] and dispersion_vanishes(likelihood, point):
            return Solution(point, Outcome.NO_DISPERSION, iteration, step)

        better, length = _line_search(likelihood, point, step, decrement)
        if better is None:
            break
        change = ((better.theta - point.theta)[free], gradient - better.gradient[free])
        if length < 1 or likelihood.size < _COSTLY_SIZE or change[0] @ change[1] <= 0:
            solve = None
        history.append(change)
        point, previous = better, decrement
    return Solution(point, Outcome.UNFINISHED, iteration, step)


def _guessed_information(likelihood: Likelihood, point: Point, gram: Square) -> Square:
    outputs = range(likelihood.outputs)
    totals = [
        [likelihood.weights @ point.rows.expected(min(j, k), max(j, k)) for k in outputs]
        for j in outputs
    ]
    return plus_diagonal(joined([[gram * t for t in row] for row in totals]), likelihood.ridge)


def scoring_matrix(likelihood: Likelihood, point: Point, observed: bool) -> Square:
    information = likelihood.information(point, observed=observed)
    if likelihood.family.dispersion is None:
        return information
    # Far from the optimum the observed curvature can be tiny or negative.
    least, last = abs(point.gradient[-1]) / _LARGEST_DISPERSION_STEP, dense(information[-1:])[0]
    return bordered(information[:-1, :-1], np.append(last[:-1], max(last[-1], least)))


def _corrected_step(solve: Solver, history: list[tuple[Array, Array]], gradient: Array) -> Array:
    """A step from an older information matrix, updated by BFGS for the moves made since."""
    shares = []
    for move, change in reversed(history):
        shares.append(move @ gradient / (move @ change))
        gradient = gradient - shares[-1] * change
    step = solve(gradient)
    for (move, change), share in zip(history, reversed(shares), strict=True):
        step += (share - change @ step / (move @ change)) * move
    return step


def _relative_size(likelihood: Likelihood, step: Array, theta: Array) -> float:
    scale = 1 + np.abs(theta)
    if likelihood.family.in_response_units:
        scale[:-1] = np.exp(theta[-1] / 2) + np.abs(theta[:-1]).max()
    return float(np.max(np.abs(step) / scale))


def dispersion_vanishes(likelihood: Likelihood, point: Point) -> bool:
    """Whether counts want less than 0.01% of extra variance: the Poisson boundary."""
    if not (likelihood.family.counts and likelihood.family.dispersion) or point.gradient[-1] > 0:
        return False
    typical = np.average(likelihood.y, weights=likelihood.weights * (likelihood.y + 1e-12))
    return bool(np.exp(point.theta[-1]) * typical < 1e-4)


def _first_length(likelihood: Likelihood, point: Point, step: Array) -> float:
    """So that no row falls in one step to where its likelihood is flat."""
    if not likelihood.family.levels_off:
        return 1.0
    eta, moves = (likelihood.predictors(values)[0] for values in (point.theta, step))
    fall = -moves[eta > np.median(eta) - _FLAT_BELOW].min(initial=0)
    return _LONGEST_FALL / max(fall, _LONGEST_FALL)


def _line_search(
    likelihood: Likelihood, point: Point, step: Array, decrement: float
) -> tuple[Point | None, float]:
    rounding = 1e-11 * (abs(point.value) + 1) + 1e-5 * (decrement < 1e-4)
    length = _first_length(likelihood, point, step)
    for _ in range(25):
        trial = likelihood.at(point.theta + length * step)
        gain = trial.value - point.value
        if np.isfinite(gain) and gain >= 1e-4 * length * decrement - rounding:
            return trial, length
        length /= 2 if length > 0.01 else 10
    return None, 0.0
