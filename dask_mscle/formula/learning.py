"""Learning an encoding, once, from the pilot's rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pyarrow as pa

from dask_mscle.errors import DataError, listing
from dask_mscle.formula.encoding import Atom, Category, CodedTerm, Encoding, Numeric
from dask_mscle.formula.functions import Learned
from dask_mscle.formula.model import Frame, Model
from dask_mscle.formula.orders import UNSETTLED
from dask_mscle.formula.states import blank_states
from dask_mscle.formula.terms import Factor, Term
from dask_mscle.formula.values import Level, is_text
from dask_mscle.stats.arrays import Array
from dask_mscle.stats.ranges import usual_range
from dask_mscle.stats.threads import by_column

MOST_COEFFICIENTS = 5000


def is_category(factor: Factor, frame: Frame, states: dict[str, Learned]) -> bool:
    if factor.declared_category:
        return True
    value = factor.expression.evaluate(frame.data, states)
    return isinstance(value, pa.Array) and is_text(value.type)


def learn_states(model: Model, frame: Frame) -> dict[str, Learned]:
    """Means, knots and the like, from rows that stand for the lake with equal weights."""
    states = blank_states(model.stateful_calls)
    for factor in model.factors:
        factor.expression.learn(frame.data, states)
    return states


def learn_encoding(
    model: Model,
    frame: Frame,
    weights: Array,
    states: dict[str, Learned],
    outputs: int,
    fewest_rows: Callable[[int], float],
) -> Encoding:
    """Levels with under `fewest_rows(width)` rows are left out: the pilot cannot speak for them."""
    shares = weights / weights.sum()
    found: dict[int, dict[Level, int]] = {}

    def coding_of(index: int) -> Numeric | Category:
        factor = model.factors[index]
        if not is_category(factor, frame, states):
            return _numeric(frame.numbers(factor.expression, states), shares)
        found[index] = Category(()).codes(*frame.categories(factor.expression, states)).found()
        refuse_identifier(factor, len(found[index]))
        return Category(order_levels(factor, list(found[index])))

    codings = by_column(coding_of, range(len(model.factors)), len(frame))
    kinds = tuple(isinstance(coding, Category) for coding in codings)
    encoding = Encoding(model, tuple(codings), _code_terms(model.terms, kinds), states)
    check_size(encoding, outputs)
    fewest = fewest_rows(encoding.width)
    for index, counts in found.items():
        least = min(fewest, max(counts.values()))
        common = [
            level for level in encoding.categories[index].levels if counts.get(level, 0) >= least
        ]
        codings[index] = Category(tuple(common))
    return replace(encoding, codings=_uncentred_where_needed(codings, set(encoding.atoms)))


def _uncentred_where_needed(
    codings: Sequence[Numeric | Category], atoms: set[Atom]
) -> tuple[Numeric | Category, ...]:
    """Centring a factor keeps the model only if each product with it also occurs without."""
    needed = {i for a in atoms for i in a if tuple(j for j in a if j != i) not in atoms}
    return tuple(
        _uncentred(coding) if index in needed and isinstance(coding, Numeric) else coding
        for index, coding in enumerate(codings)
    )


def _uncentred(coding: Numeric) -> Numeric:
    size = np.where(coding.varying, np.hypot(coding.center, coding.scale), coding.scale)
    return replace(coding, center=(0.0,) * coding.slots, scale=tuple(size.tolist()))


def sort_levels(levels: list[Level]) -> tuple[Level, ...]:
    return tuple(sorted(levels, key=lambda level: (isinstance(level, str), level)))


def order_levels(factor: Factor, found: list[Level]) -> tuple[Level, ...]:
    if factor.listed_levels is None:
        return sort_levels(found) if factor.order is None else _in_order(factor, found)
    if unlisted := [level for level in found if level not in factor.listed_levels]:
        raise DataError(
            f"The term {factor.name!r} does not list {listing(map(repr, unlisted))}, which the "
            "data has. Add them to its levels, or leave those rows out with a filter."
        )
    return factor.listed_levels


def _in_order(factor: Factor, found: list[Level]) -> tuple[Level, ...]:
    """Others come last, such as the level that `fillna` adds to bands."""
    order, present = factor.order or (), set(found)
    others = sort_levels(list(present.difference(order)))
    if others and factor.needs_order:
        reason = f"{listing(map(repr, others))} has no place in its order" if order else UNSETTLED
        raise DataError(
            f"The contrasts of {factor.name!r} depend on order, but {reason}. Give the order with "
            "levels=[...]."
        )
    return (*(level for level in order if level in present), *others)


def refuse_identifier(factor: Factor, levels: int) -> None:
    if levels > MOST_COEFFICIENTS:
        raise DataError(
            f"The category {factor.name!r} has over {MOST_COEFFICIENTS:,} levels, the limit on "
            "coefficients. If it is an identifier, remove it from the formula (after '.', "
            f"write '- {factor.name}'); the keep option carries it into a subsample."
        )


def check_size(encoding: Encoding, outputs: int) -> None:
    if (size := encoding.width * outputs) > MOST_COEFFICIENTS:
        largest = max(encoding.atoms, key=lambda atom: np.prod(encoding.shape(atom), dtype=float))
        classes = f" over {outputs + 1} classes" if outputs > 1 else ""
        raise DataError(
            f"The model has {size:,} coefficients or more{classes}; the limit is "
            f"{MOST_COEFFICIENTS:,}. Its largest term is {encoding.model.term_name(largest)!r}: "
            "remove it or group its levels."
        )


def _numeric(values: Array, shares: Array) -> Numeric:
    columns = np.atleast_2d(values).astype(np.float64, copy=False)
    center, spread = zip(*(_usual_moments(column, shares) for column in columns), strict=True)
    scale = tuple(own or abs(middle) or 1.0 for middle, own in zip(center, spread, strict=True))
    constant = tuple(column for column, own in enumerate(spread) if not own)
    return Numeric(center, scale, values.ndim > 1, constant)


def _usual_moments(column: Array, shares: Array) -> tuple[float, float]:
    """Without far values: beside a sentinel such as -999999 all others would look alike."""
    moments = _moments(column, shares)
    low, high = usual_range(column, *moments)
    if low < high and not (usual := (low <= column) & (column <= high)).all():
        return _moments(column[usual], shares[usual] / shares[usual].sum())
    return moments


def _moments(column: Array, shares: Array) -> tuple[float, float]:
    # Measured from the first row, so that a constant column is exactly constant.
    deviations = column - column[0]
    mean = deviations @ shares
    deviations -= mean
    with np.errstate(over="ignore"):
        spread = np.sqrt(np.square(deviations, out=deviations) @ shares)
    return float(column[0] + mean), float(spread)


@lru_cache(maxsize=32)
def _code_terms(
    terms: tuple[Term, ...], categorical: tuple[bool, ...]
) -> tuple[tuple[CodedTerm, ...], ...]:
    """Ask formulaic, on two made-up rows, where a category must drop a level for full rank."""
    if not any(categorical) or (terms[0] == () and max(map(len, terms)) == 1):
        return tuple((tuple((index, categorical[index]) for index in term),) for term in terms)
    import pandas as pd
    from formulaic import Formula

    text = " + ".join(["0", *(":".join(f"f{index}" for index in term) or "1" for term in terms)])
    rows = pd.DataFrame(
        {
            f"f{i}": pd.Categorical(["a", "b"]) if c else [0.0, 1.0]
            for i, c in enumerate(categorical)
        }
    )
    matrix = Formula(text, _ordering="none").get_model_matrix(rows, output="numpy")
    return tuple(
        tuple(
            tuple((int(part.factor.expr[1:]), part.reduced) for part in scoped.factors)
            for scoped in term.scoped_terms
        )
        for term in matrix.model_spec.structure
    )
