"""Linear constraints on coefficients, from text such as "a - b = 0" or from arrays."""

from __future__ import annotations

import ast
import itertools
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_mscle.errors import UsageError, did_you_mean
from dask_mscle.stats.arrays import Array


def read_constraints(given: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """(constraints, coefficients) weights, and the values that they are to add up to."""
    if texts := _texts(given):
        table = np.array([row for text in texts for row in _read_text(text, names)])
        rows, values = table[:, :-1], -table[:, -1]
    else:
        rows, values = _read_arrays(given, len(names))
    if not rows.any(axis=1).all():
        raise UsageError("A constraint has no coefficient left in it.")
    return rows, values


def numbers_read_as_names(given: Any, names: Sequence[str]) -> list[str]:
    """Those in the constraints' text that, without backticks, are also a coefficient's name."""
    found = (match for text in _texts(given) for match in _name_pattern(names).finditer(text))
    return sorted({match[0] for match in found if re.fullmatch(r"[\d.]+", match[0])})


def _texts(given: Any) -> Sequence[str]:
    """Empty for constraints that are not given as text."""
    texts = [given] if isinstance(given, str) else given
    is_text = isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts)
    return texts if is_text else ()


def _name_pattern(names: Sequence[str]) -> re.Pattern[str]:
    # The longest name first, since a name may hold operators, commas and other names.
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.compile(rf"(?<![\w.])`?({choices})`?(?![\w.\[:])")


def _read_arrays(given: Any, size: int) -> tuple[Array, Array]:
    try:
        is_pair = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
        rows = np.array(given[0] if is_pair else given, float, ndmin=2)
        values = np.broadcast_to(np.ravel(given[1]) if is_pair else 0.0, len(rows)).astype(float)
        if rows.shape[1:] == (size,) and np.isfinite(rows).all() and np.isfinite(values).all():
            return rows, values
    except (TypeError, ValueError):
        pass
    raise UsageError(f"Give constraints as text such as 'a - b = 0', or as rows of {size} weights.")


def _read_text(text: str, names: Sequence[str]) -> list[Array]:
    """Each constraint as weights and a constant that add up to zero. Nothing is run as code."""
    places = {name: place for place, name in enumerate(names)}
    source = _name_pattern(names).sub(lambda found: f" __{places[found[1]]} ", text)
    if unknown := re.search(
        r"(?<![\w.])(?!__\d)[^\W\d][\w.:]*(\[.*?\]|\(.*?\)(\[.*?\])?)?", source
    ):
        raise UsageError(
            f"The fit has no coefficient {unknown[0]!r}.{did_you_mean(unknown[0], names)}"
        )
    rows = []
    try:
        for part in source.split(","):
            sides = [
                _linear(ast.parse(side.strip(), mode="eval").body, len(names))
                for side in re.split("==?", part)
            ]
            rows += [a - b for a, b in itertools.pairwise(sides)] or sides
    except (SyntaxError, ValueError, IndexError, OverflowError, RecursionError):
        raise UsageError(
            f"Cannot read the constraint {text!r}. Write sums of coefficients times numbers, as "
            "in '2 * a - b = 0', with commas between constraints."
        ) from None
    return rows


def _linear(node: ast.expr, size: int) -> Array:
    """The weights of the coefficients, then the constant."""
    result = np.zeros(size + 1)
    match node:
        case ast.Name(id=name):
            result[:size][int(name[2:])] = 1
            return result
        case ast.Constant(value=int() | float() as number) if math.isfinite(number):
            result[-1] = number
            return result
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _linear(operand, size) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=left, op=operator, right=right):
            first, second = _linear(left, size), _linear(right, size)
            if isinstance(operator, ast.Add | ast.Sub):
                return first + second if isinstance(operator, ast.Add) else first - second
            if isinstance(operator, ast.Mult) and not (first[:-1].any() and second[:-1].any()):
                return first * second[-1] if first[:-1].any() else second * first[-1]
            if isinstance(operator, ast.Div) and second[-1] and not second[:-1].any():
                return first / second[-1]
    raise ValueError
