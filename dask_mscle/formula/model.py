"""A parsed model, and the rows of a batch that it uses."""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_mscle.errors import DataError, UsageError
from dask_mscle.formula import values
from dask_mscle.formula.expression import Expression
from dask_mscle.formula.functions import Learned
from dask_mscle.formula.missing import lacking
from dask_mscle.formula.orders import Declared, Order, order_of
from dask_mscle.formula.terms import Factor, Term, parse_terms, split_formula
from dask_mscle.formula.values import Level
from dask_mscle.interchange import raw, to_arrow, to_numpy
from dask_mscle.stats.arrays import Array

ROLES = ("weights", "frequency", "trials", "groups")


@dataclass(frozen=True)
class Frame:
    """Rows that passed the filter and have no missing value. `origin` names their file."""

    data: pa.RecordBatch
    origin: str
    rows: Array | None = None  # positions in the batch that was read; None if all are here
    filtered_out: int = 0
    dropped_missing: int = 0
    zero_weight: int = 0

    def __len__(self) -> int:
        return self.data.num_rows

    def take(self, rows: Array) -> Frame:
        return Frame(self.data.take(to_arrow(rows)), self.origin)

    def numbers(
        self,
        expression: Expression,
        states: dict[str, Learned] | None = None,
        *,
        check: bool = True,
    ) -> Array:
        """(rows,) or (columns, rows), of any numeric type."""
        result = expression.convert(values.numbers, expression.evaluate(self.data, states))
        return self._finite(expression, result, states) if check else result

    def categories(
        self, expression: Expression, states: dict[str, Learned] | None = None
    ) -> tuple[Array, list[Level]]:
        """Codes into a list of values."""
        value = expression.evaluate(self.data, states)
        if isinstance(value, np.ndarray) and value.ndim > 1:
            raise UsageError(f"The {expression.role} {expression.text!r} has several columns.")
        if isinstance(value, np.ndarray) or value.null_count or pa.types.is_floating(value.type):
            self._finite(expression, _presence(expression, value), states)
        return expression.convert(values.categories, value)

    def _finite(
        self, expression: Expression, result: Array, states: dict[str, Learned] | None
    ) -> Array:
        if result.dtype.kind != "f" or np.isfinite(result).all():
            return result
        row = int(np.nonzero(~np.isfinite(result))[-1][0])
        found = {name: self.data.column(name)[row].as_py() for name in expression.columns}
        inputs = ", ".join(f"{name} = {value!r}" for name, value in found.items())
        if bands := expression.missed_bands(self.data.slice(row, 1), states):
            raise DataError(
                f"The {expression.role} {expression.text!r} has no band in {self.origin} for "
                f"{inputs}: its edges cover {bands.span()}. Widen them, as with -np.inf and "
                "np.inf, or pass include_lowest=True for a value on the first edge."
            )
        name, value = next(iter(found.items()))
        name = name if name.isidentifier() else f"`{name}`"
        example = f"isfinite({name})" if value in (np.inf, -np.inf) else f"{name} > 0"
        advice = f"Change it, or leave such rows out with a filter such as {example!r}."
        if expression.role == "response":
            advice = (
                "Correct the value or change the response: to leave rows out by their response "
                "would bias the fit. For amounts with zeros, fit the amount itself with family "
                "'tweedie'; for a rate over no exposure, filter on the exposure."
            )
        raise DataError(
            f"The {expression.role} {expression.text!r} is infinite or undefined in {self.origin}, "
            f"where {inputs}. {advice}"
        )


def _presence(expression: Expression, value: values.Value) -> Array:
    """Numbers that are finite where a category has a usable value."""
    if isinstance(value, pa.Array) and values.is_text(value.type):
        return np.where(to_numpy(value.is_null()), np.nan, 0.0)
    return expression.convert(values.numbers, value)


@dataclass(frozen=True)
class Model:
    formula: str
    response: Expression
    factors: tuple[Factor, ...]
    terms: tuple[Term, ...]
    offset: Expression | None = None
    filter: Expression | None = None
    # The weights, frequency, trials and groups that were given, by those names.
    roles: Mapping[str, Expression] = field(default_factory=dict)

    @classmethod
    def parse(
        cls,
        formula: str,
        columns: Callable[[], Iterable[str]],
        *,
        offset: str | None = None,
        filter: str | None = None,
        roles: Mapping[str, str] | None = None,
    ) -> Model:
        """`columns` lists what `.` may stand for; columns with another role are left out."""
        response, right = split_formula(formula)
        model = cls._without_terms(formula, response, offset, filter)._with_roles(roles or {})
        taken = set(model.used_columns)
        factors, terms = parse_terms(right, lambda: (c for c in columns() if c not in taken))
        model = replace(model, factors=factors, terms=terms)
        model._refuse_vain_null_tests()
        return model

    @classmethod
    def _without_terms(
        cls,
        formula: str,
        response: str,
        offset: str | None,
        filter: str | None,
    ) -> Model:
        return cls(
            formula,
            Expression.parse(response, "response"),
            (),
            (),
            None if offset is None else Expression.parse(offset, "offset"),
            None if filter is None else Expression.parse(filter, "filter"),
        )

    def _refuse_vain_null_tests(self) -> None:
        for expression in self._inputs:
            for name in set(expression.tested_columns).intersection(self.required_columns):
                raise UsageError(
                    f"The {expression.role} {expression.text!r} tests for missing values, but "
                    f"rows without {name!r} are dropped first, as it is also used unfilled. Put "
                    "fillna(column, value) in each other place that has it."
                )

    def with_orders(self, declared: Declared) -> Model:
        """The same model, for columns whose levels are declared to be in these orders."""
        changed = {f.name: _ordered(getattr(self, f.name), declared) for f in fields(self)}
        return replace(self, **changed)

    @cached_property
    def orders(self) -> dict[str, Order]:
        expressions = (*self._inputs, *_expressions(self.filter))
        return {name: order for e in expressions for name, order in e.orders.items()}

    def _with_roles(self, texts: Mapping[str, str]) -> Model:
        roles = {name: Expression.parse(text, f"option {name}") for name, text in texts.items()}
        return replace(self, roles=roles)

    def with_categories(self, columns: Collection[str]) -> Model:
        """Treat these columns as if they were wrapped in C(), under their own names."""
        factors = (
            Factor.parse(factor.name, f"C({factor.source})")
            if factor.expression.filled_column in columns and not factor.declared_category
            else factor
            for factor in self.factors
        )
        return replace(self, factors=tuple(factors))

    def to_json(self) -> dict[str, Any]:
        return {
            "formula": self.formula,
            "response": self.response.text,
            "offset": self.offset and self.offset.text,
            "filter": self.filter and self.filter.text,
            "factors": [{"name": factor.name, "source": factor.source} for factor in self.factors],
            "terms": [list(term) for term in self.terms],
            **{name: expression.text for name, expression in self.roles.items()},
        } | ({"orders": {n: list(o) for n, o in self.orders.items()}} if self.orders else {})

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Model:
        """Stored text is checked like typed text."""
        texts = [stored[key] for key in ("formula", "response", "offset", "filter")]
        return replace(
            cls._without_terms(*texts)._with_roles({n: stored[n] for n in ROLES if n in stored}),
            factors=tuple(Factor.parse(f["name"], f["source"]) for f in stored["factors"]),
            terms=tuple(tuple(term) for term in stored["terms"]),
        ).with_orders(stored.get("orders", {}))

    @cached_property
    def predictor_columns(self) -> tuple[str, ...]:
        expressions = [*(factor.expression for factor in self.factors), self.offset]
        return tuple(dict.fromkeys(c for e in expressions if e is not None for c in e.columns))

    @cached_property
    def used_columns(self) -> tuple[str, ...]:
        others = (name for expression in self.roles.values() for name in expression.columns)
        names = (*self.response.columns, *self.predictor_columns, *others)
        return tuple(dict.fromkeys(names))

    @cached_property
    def required_columns(self) -> tuple[str, ...]:
        """A row without a value in one of these is dropped."""
        return _required(self._inputs)

    @cached_property
    def _inputs(self) -> list[Expression]:
        """Every expression that a used row must give a value for."""
        parts = [getattr(self, f.name) for f in fields(self) if f.name != "filter"]
        return list(_expressions(parts))

    @property
    def stateful_calls(self) -> list[ast.Call]:
        return [call for factor in self.factors for call in factor.expression.stateful_calls]

    @property
    def intercept(self) -> bool:
        return () in self.terms

    def term_name(self, term: Term) -> str:
        return ":".join(self.factors[index].name for index in term) or "Intercept"

    def frame(self, batch: pa.RecordBatch, origin: str) -> Frame:
        """Apply the filter, then drop rows with a null or NaN that is not filled."""
        return select_rows(batch, origin, self._inputs, self.filter)

    def predictable(self, batch: pa.RecordBatch, origin: str) -> Frame:
        """The rows that have all that the terms and the offset need."""
        return select_rows(batch, origin, list(_expressions([self.factors, self.offset])))

    def offsets(self, frame: Frame) -> Array:
        if self.offset is None:
            return np.zeros(len(frame))
        return frame.numbers(self.offset).astype(np.float64, copy=False)


def response_bands(formula: str) -> Order:
    """The levels of a response that is a `cut`, in band order; else none."""
    response = Expression.parse(split_formula(formula)[0], "response")
    return order_of(response.written, {}) or ()


def _expressions(part: Any) -> Iterator[Expression]:
    """All the expressions within a part of a model."""
    if isinstance(part, Expression | Factor):
        yield part.expression if isinstance(part, Factor) else part
    elif isinstance(part, Mapping | list | tuple):
        for item in part.values() if isinstance(part, Mapping) else part:
            yield from _expressions(item)


def _ordered(part: Any, orders: Declared) -> Any:
    """A part of a model, with `orders` given to all the expressions within it."""
    if isinstance(part, Expression):
        return part.with_orders(orders)
    if isinstance(part, Factor):
        return replace(part, expression=part.expression.with_orders(orders))
    if isinstance(part, Mapping):
        return {name: _ordered(item, orders) for name, item in part.items()}
    return tuple(_ordered(item, orders) for item in part) if isinstance(part, tuple) else part


def _required(inputs: Iterable[Expression]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(n for e in inputs for n in e.columns if n in e.required_columns))


def select_rows(
    batch: pa.RecordBatch,
    origin: str,
    inputs: Sequence[Expression],
    filter: Expression | None = None,
) -> Frame:
    """The rows that pass the filter and have what each of the `inputs` needs."""
    usable, filtered_out = usable_rows(batch, _required(inputs), filter)
    for expression in inputs:
        if expression.fills_from_columns:
            present = to_arrow(~lacking(expression.tree, batch))
            usable = present if usable is None else pc.and_(usable, present)
    if usable is None or (kept := usable.true_count) == batch.num_rows:
        return Frame(batch, origin)
    rows = np.flatnonzero(to_numpy(usable))
    missing = batch.num_rows - filtered_out - kept
    return Frame(batch.filter(usable), origin, rows, filtered_out, missing)


def usable_rows(
    batch: pa.RecordBatch,
    complete: Iterable[str],
    filter: Expression | None,
    nan_allowed: Collection[str] = (),
    live: Array | None = None,
) -> tuple[pa.Array | None, int]:
    """A mask of those rows, or None for all, and how many `live` ones the filter removed."""
    masks, filtered_out = [] if live is None else [to_arrow(live)], 0
    if filter is not None:
        masks.append(filter.convert(values.truths, filter.evaluate(batch)).fill_null(False))
        present = batch.num_rows if live is None else masks[0].true_count
        filtered_out = present - reduce(pc.and_, masks).true_count
    for name in complete:
        column = batch.column(name)
        kind = column.type
        if column.null_count or (pa.types.is_dictionary(kind) and column.dictionary.null_count):
            masks.append(pc.is_valid(column))
        if name not in nan_allowed and pa.types.is_floating(kind) and len(column):
            # Converting a column that has nulls is slow, and such rows are dropped already.
            stored = raw(column, np.dtype(f"f{kind.byte_width}"))
            if np.isnan(stored.min()):
                masks.append(to_arrow(~np.isnan(stored)))
    return reduce(pc.and_, masks) if masks else None, filtered_out
