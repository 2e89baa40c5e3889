"""Expressions over columns, checked against a fixed list and evaluated a column at a time."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_mscle.errors import DataError, UsageError
from dask_mscle.formula import missing, values
from dask_mscle.formula.bands import Bands
from dask_mscle.formula.checker import ARITHMETIC, COMPARISONS, Checker, has_column
from dask_mscle.formula.functions import (
    PLAIN,
    STATEFUL,
    Learned,
    Unlearned,
    apply_stateful,
    learn_stateful,
)
from dask_mscle.formula.orders import RANK, Declared, Orders, by_rank, ranks, telling
from dask_mscle.formula.states import key_of
from dask_mscle.formula.syntax import parse
from dask_mscle.formula.values import TypeMismatch, Value
from dask_mscle.stats.arrays import Array

_MISFITS = (
    TypeMismatch,
    OverflowError,
    pa.ArrowNotImplementedError,
    pa.ArrowInvalid,
    pa.ArrowTypeError,
)


@dataclass(frozen=True)
class Expression:
    """`role` ("filter", "term", ...) and `text` are for messages.

    Attributes
    ----------
    tree, written
        What is evaluated, and what it was before declared `orders` turned values into ranks.
    """

    text: str
    role: str
    tree: ast.expr
    columns: tuple[str, ...]
    stateful: bool
    written: ast.expr
    orders: Orders = field(default_factory=dict, hash=False)

    @classmethod
    def parse(cls, text: str, role: str) -> Expression:
        return cls.of(parse(text, role, sql=role == "filter"), text, role)

    @classmethod
    def of(cls, tree: ast.expr, text: str, role: str) -> Expression:
        checker = Checker(text, role)
        tree = checker.check(tree)
        if not checker.columns:
            raise UsageError(
                f"The {role} {text!r} uses no column. Column names take backticks, not quotes."
            )
        return cls(text, role, by_rank(tree, {}), tuple(checker.columns), checker.stateful, tree)

    def with_orders(self, declared: Declared) -> Expression:
        """The same expression, with these orders added to those that it has for other columns."""
        orders = {**self.orders, **declared}
        own = telling({name: orders[name] for name in self.columns if name in orders})
        if own == self.orders:
            return self
        return replace(self, tree=by_rank(self.written, own), orders=own)

    @cached_property
    def column(self) -> str | None:
        """The column's name, if the expression is nothing else."""
        return self.tree.id if isinstance(self.tree, ast.Name) else None

    @cached_property
    def filled_column(self) -> str | None:
        """The column's name, if the expression is that column, with or without `fillna`."""
        node = self.tree
        while isinstance(node, ast.Call) and node in self._calls("fillna"):
            node = node.args[0]
        return node.id if isinstance(node, ast.Name) else None

    @cached_property
    def required_columns(self) -> frozenset[str]:
        """Those that are used other than to be filled, or tested for a missing value."""
        return missing.required_columns(self.tree)

    @cached_property
    def tested_columns(self) -> list[str]:
        """Those that are tested for a missing value, just as they are."""
        operands = (call.args[0] for call in self._calls(*missing.NULL_TESTS))
        return [operand.id for operand in operands if isinstance(operand, ast.Name)]

    @cached_property
    def fills_from_columns(self) -> bool:
        """Whether a row can have all `required_columns`, and still lack a value."""
        return any(has_column(call.args[1]) for call in self._calls("fillna"))

    @property
    def stateful_calls(self) -> list[ast.Call]:
        """Each before those within it, in a sequence that declared orders do not change."""
        return list(_stateful_within(self.tree))

    def learn(self, batch: pa.RecordBatch, states: dict[str, Learned]) -> None:
        """Put in `states` what each stateful call learns from these rows, the inner ones first."""
        for call in reversed(self.stateful_calls):
            with np.errstate(all="ignore"):
                self.convert(_learn, call, batch, states)

    def evaluate(self, batch: pa.RecordBatch, states: dict[str, Learned] | None = None) -> Value:
        """Stateful calls replay their entry in `states`. It is an error if one has none.

        The result is missing in a row that is to be dropped, or that lies outside a `cut`, even
        where `fillna` or `where` would hide that. The caller alone knows if the row counts.
        """
        if self.column is not None:
            return batch.column(self.column)
        states = {} if states is None else states
        with np.errstate(all="ignore"):
            value = self.convert(evaluate, self.tree, batch, states)
        if self.role == "filter":
            return value
        void = [self._outside(cut, batch, states) for cut in self._cuts if cut is not self.tree]
        void += [missing.lacking(self.tree, batch)] if self.fills_from_columns else []
        return _without(value, reduce(np.logical_or, void)) if void else value

    def missed_bands(self, row: pa.RecordBatch, states: dict[str, Learned] | None) -> Bands | None:
        """The `cut` that has no band for this one row, if there is one."""
        missed = (cut for cut in self._cuts if self._outside(cut, row, states or {})[0])
        return next(map(_setting, missed), None)

    @cached_property
    def _cuts(self) -> list[ast.Call]:
        return self._calls("cut")

    def _calls(self, *names: str) -> list[ast.Call]:
        calls = (node for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return [call for call in calls if getattr(call.func, "id", None) in names]

    def _outside(self, cut: ast.Call, batch: pa.RecordBatch, states: dict[str, Learned]) -> Array:
        with np.errstate(all="ignore"):
            return _setting(cut).outside(evaluate(cut.args[0], batch, states))

    def convert(self, function: Any, *arguments: Any) -> Any:
        """Call `function`, blaming this expression for a type that does not fit."""
        try:
            return function(*arguments)
        except _MISFITS as error:
            raise DataError(f"Cannot use the {self.role} {self.text!r}: {error}.") from None
        except Unlearned as name:
            raise DataError(
                f"Cannot use the {self.role} {self.text!r}: what {name} learned from the pilot's "
                "rows is missing from the saved fit, subsample or state, and other rows would give "
                "other values. Fit or sample again, with a new state if there is one."
            ) from None


def _stateful_within(node: ast.AST) -> Iterator[ast.Call]:
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) in STATEFUL:
        yield node
    for child in ast.iter_child_nodes(node):
        yield from _stateful_within(child)


def _setting(call: ast.Call) -> Any:
    """The bands of a checked `cut`, or the order that a rank is taken in."""
    return call.keywords[0].value.value  # type: ignore[attr-defined]


def _without(value: Value, rows: Array) -> Value:
    if not rows.any():
        return value
    if isinstance(value, np.ndarray):
        return np.where(rows, np.nan, value)
    return value.take(pa.array(np.arange(len(rows)), mask=rows))


def _stateful_inputs(
    call: ast.Call, batch: pa.RecordBatch, states: dict[str, Learned]
) -> tuple[str, Array, dict[str, Any]]:
    """A checked stateful call's name, data and settings."""
    assert isinstance(call.func, ast.Name)
    settings = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
    return call.func.id, values.floats(_operand(call.args[0], batch, states)), settings


def _learn(call: ast.Call, batch: pa.RecordBatch, states: dict[str, Learned]) -> None:
    states[key_of(call, states)] = learn_stateful(*_stateful_inputs(call, batch, states))


def _operand(node: ast.expr, batch: pa.RecordBatch, states: dict[str, Learned]) -> Value:
    value = evaluate(node, batch, states)
    if isinstance(value, np.ndarray) and value.ndim > 1:
        raise TypeMismatch("poly and splines give several columns, so they must stand alone")
    return value


def evaluate(node: ast.expr, batch: pa.RecordBatch, states: dict[str, Learned]) -> Value:
    """Evaluate a checked tree. Logic is three-valued, as in SQL."""
    inner = partial(_operand, batch=batch, states=states)
    match node:
        case ast.Name(id=name):
            return batch.column(name)
        case ast.Constant(value=constant):
            return constant
        case ast.UnaryOp(operand=operand):
            return pc.invert(values.truths(inner(operand)))
        case ast.BoolOp(op=joint, values=parts):
            join = pc.and_kleene if isinstance(joint, ast.And) else pc.or_kleene
            return reduce(join, (values.truths(inner(part)) for part in parts))
        case ast.BinOp(left=left, op=op, right=right):
            function = ARITHMETIC[type(op)]
            if isinstance(op, ast.FloorDiv | ast.Mod):
                return values.divide_whole(function, inner(left), inner(right))
            # In float64, so that narrow integers cannot wrap around.
            return function(values.floats(inner(left)), values.floats(inner(right)))
        case ast.Compare(left=left, ops=[ast.In()], comparators=[choices]):
            return values.is_in(inner(left), ast.literal_eval(choices))
        case ast.Compare(left=left, ops=[comparison], comparators=[right]):
            return values.compare(COMPARISONS[type(comparison)], inner(left), inner(right))
        case ast.Call(func=ast.Name(id=name), args=arguments) if name in PLAIN:
            return PLAIN[name][1](*(inner(argument) for argument in arguments))
        case ast.Call(func=ast.Name(id="cut"), args=[argument]):
            return _setting(node)(inner(argument))
        case ast.Call(func=ast.Name(id=name), args=[argument]) if name == RANK:
            return ranks(inner(argument), _setting(node))
        case ast.Call(func=ast.Name(id=name)) if name in STATEFUL:
            state = states.get(key_of(node, states)) or {}
            return apply_stateful(*_stateful_inputs(node, batch, states), state)
    raise AssertionError(f"unchecked syntax: {ast.dump(node)}")
