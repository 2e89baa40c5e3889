"""The fixed list of syntax that an expression may use."""

from __future__ import annotations

import ast
from typing import Any

import numpy as np

from dask_mscle.errors import UsageError, did_you_mean
from dask_mscle.formula import missing
from dask_mscle.formula.bands import Bands
from dask_mscle.formula.functions import PLAIN, STATEFUL
from dask_mscle.formula.syntax import literal

COMPARISONS = {
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}
ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
}
_HINTS = {
    "offset": " Give an offset with the offset option.",
    "C": " C() must be a whole factor of a term.",
    "factor": " Write C() for a category.",
    "coalesce": " Write fillna(x, value).",
    "qcut": " Write cut(x, [edges]).",
    "Q": " Put backticks around the column's name.",
}


class Checker:
    """Refuses all but the allowed syntax, and reduces it to the few forms that `evaluate` knows."""

    def __init__(self, text: str, role: str) -> None:
        self.where = f"{role} {text!r}"
        self.learns = role == "term"
        self.is_filter = role == "filter"
        self.columns: dict[str, None] = {}
        self.stateful = False

    def check(self, node: ast.expr) -> ast.expr:
        match node:
            case ast.Name(id=name):
                self.columns[name] = None
                return node
            case ast.Constant(value=str() | bool() | int() | float()):
                return node
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)):
                return ast.Constant(-number)
            case ast.UnaryOp(op=ast.Not() | ast.Invert()):
                return _negated(self._of_rows(node.operand))
            case ast.UnaryOp(op=sign):
                scale = ast.Constant(-1 if isinstance(sign, ast.USub) else 1)
                return ast.BinOp(scale, ast.Mult(), self.check(node.operand))
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() as op):
                joint = ast.And() if isinstance(op, ast.BitAnd) else ast.Or()
                return ast.BoolOp(joint, [self._of_rows(node.left), self._of_rows(node.right)])
            case ast.BinOp(op=op) if type(op) in ARITHMETIC:
                return ast.BinOp(self.check(node.left), op, self.check(node.right))
            case ast.BinOp(op=ast.BitXor()):
                raise UsageError(f"The {self.where} uses ^. Write ** for a power.")
            case ast.BoolOp():
                return ast.BoolOp(node.op, [self._of_rows(value) for value in node.values])
            case ast.Compare():
                pairs = zip(
                    [node.left, *node.comparators], node.ops, node.comparators, strict=False
                )
                tests = [self._comparison(self.check(left), op, right) for left, op, right in pairs]
                return tests[0] if len(tests) == 1 else ast.BoolOp(ast.And(), tests)
            case ast.Call(func=ast.Name(id=name)):
                return self._call(name, node)
        raise UsageError(
            f"The {self.where} has {ast.unparse(node)!r}, which is not allowed. Use columns, "
            "constants, arithmetic, comparisons and the documented functions."
        )

    def _of_rows(self, node: ast.expr) -> ast.expr:
        """In `a == True & b`, Python would join the constant to `b` before comparing."""
        checked = self.check(node)
        if not has_column(checked):
            raise UsageError(
                f"The {self.where} has {ast.unparse(node)!r} where a column or a comparison is "
                "needed. Write 'and' and 'or', or put parentheses around each side of & and |."
            )
        return checked

    def _null_test(self, name: str, operand: ast.expr) -> ast.expr:
        if not has_column(operand):
            raise UsageError(f"The {self.where} tests a constant. Column names take backticks.")
        return ast.Call(ast.Name(name), [operand], [])

    def _comparison(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> ast.expr:
        negative = isinstance(op, ast.IsNot | ast.NotEq | ast.NotIn)
        test: ast.expr
        if _is_null_test(op, right):
            test = self._null_test("isnull", left)
        elif isinstance(op, ast.In | ast.NotIn):
            given = literal(right, self.where)
            choices = list(given) if isinstance(given, list | tuple | set) else [given]
            if not all(isinstance(choice, str | int | float) for choice in choices):
                raise UsageError(f"In the {self.where}, 'in' takes a list of numbers or text.")
            if isinstance(given, set) and any(isinstance(choice, str) for choice in choices):
                # Each process orders such a set anew, and the order is in the key of a state.
                choices.sort(key=repr)
            test = ast.Compare(left, [ast.In()], [ast.List([ast.Constant(c) for c in choices])])
        elif type(op) in COMPARISONS:
            return ast.Compare(left, [op], [self.check(right)])
        else:
            raise UsageError(f"In the {self.where}, 'is' goes with null only. Compare with ==.")
        return _negated(test) if negative else test

    def _call(self, name: str, node: ast.Call) -> ast.expr:
        if name in ("cut", "pd.cut"):
            return self._cut(node)
        if name in PLAIN:
            if len(node.args) != PLAIN[name][0] or node.keywords:
                raise UsageError(
                    f"In the {self.where}, {name} takes {PLAIN[name][0]} unnamed argument(s)."
                )
            if name in missing.NULL_TESTS:
                return self._null_test(name, self.check(node.args[0]))
            first = self._of_rows if name.endswith(("where", "isfinite", "fillna")) else self.check
            return ast.Call(node.func, [first(node.args[0]), *map(self.check, node.args[1:])], [])
        if name not in STATEFUL or not self.learns:
            known = [*PLAIN, "cut", *(STATEFUL if self.learns else ())]
            hint = _HINTS.get(name) or did_you_mean(name, known)
            if name.endswith(".fillna"):
                hint = _HINTS["coalesce"]
            raise UsageError(f"The {self.where} calls {name}, which is not allowed there.{hint}")
        allowed = STATEFUL[name]
        settings = dict(zip(allowed, node.args[1:], strict=False))
        settings |= {str(keyword.arg): keyword.value for keyword in node.keywords}
        too_many = len(node.args) > (4 if name == "bs" else 1 + len(allowed))
        if not node.args or too_many or not set(settings) <= set(allowed):
            raise UsageError(
                f"In the {self.where}, write {name}({', '.join(('x', *allowed))}), naming the "
                "settings."
            )
        for setting in settings.values():
            literal(setting, self.where)
        self.stateful = True
        keywords = [ast.keyword(key, setting) for key, setting in settings.items()]
        return ast.Call(node.func, [self._of_rows(node.args[0])], keywords)

    def _cut(self, node: ast.Call) -> ast.expr:
        if self.is_filter:
            raise UsageError(f"The {self.where} calls cut. Compare with the edges: 0 < x <= 5.")
        bands: Any = Bands.parse(node, self.where)
        setting = ast.keyword("bands", ast.Constant(bands))
        return ast.Call(ast.Name("cut"), [self._of_rows(node.args[0])], [setting])


def has_column(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) or any(map(has_column, missing.operands(node)))


def _is_null_test(op: ast.cmpop, right: ast.expr) -> bool:
    match op, right:
        case ast.Is() | ast.IsNot() | ast.Eq() | ast.NotEq(), ast.Constant(value=None):
            return True
        case ast.Is() | ast.IsNot(), ast.Name(id="null"):
            return True  # Outside a filter `null` may be a column, but not after `is`.
    return False


def _negated(node: ast.expr) -> ast.expr:
    return ast.UnaryOp(ast.Not(), node)
