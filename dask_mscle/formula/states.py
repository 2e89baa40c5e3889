"""Where a stateful call, such as ``scale(x)``, keeps what it has learned.

The keys are saved with a fit, so they must not depend on how a Python version prints a tree.
"""

from __future__ import annotations

import ast
from collections.abc import Iterable, Sequence
from dataclasses import astuple

from dask_mscle.formula.bands import Bands
from dask_mscle.formula.functions import Learned


def blank_states(calls: Iterable[ast.Call]) -> dict[str, Learned]:
    """Return states with an entry of its own for each call whose short key another has taken."""
    owners: dict[str, str] = {}
    states: dict[str, Learned] = {}
    for call in calls:
        if owners.setdefault(_short_key(call), key := _full_key(call)) != key:
            states[key] = {}
    return states


def key_of(call: ast.expr, states: dict[str, Learned]) -> str:
    """Return the key under which `states` has the call's entry, or is to have it."""
    key = _full_key(call)
    return key if key in states else _short_key(call)


def carried_states(
    states: dict[str, Learned], earlier: Sequence[ast.Call], calls: Sequence[ast.Call]
) -> dict[str, Learned]:
    """Return what the `earlier` calls learned, under the keys of the `calls` in their places."""
    carried = blank_states(calls)
    for old, new in zip(earlier, calls, strict=True):
        carried[key_of(new, carried)] = states.get(key_of(old, states), {})
    return carried


def _short_key(call: ast.expr) -> str:
    """The words, level by level. It is the same for ``f(log(x), 0)`` and ``f(0, log(x))``."""
    parts = []
    for child in ast.walk(call):
        match child:
            case ast.Name(id=part) | ast.Constant(value=part) | ast.keyword(arg=part):
                parts.append(str(part))
            case ast.operator() | ast.cmpop() | ast.boolop() | ast.unaryop():
                parts.append(type(child).__name__)
    return " ".join(parts)


def _full_key(node: ast.AST) -> str:
    match node:
        case ast.Name(id=name):
            return f"`{name}`"
        case ast.Constant(value=value):
            return repr(astuple(value) if isinstance(value, Bands) else value)
    children = (c for c in ast.iter_child_nodes(node) if not isinstance(c, ast.expr_context))
    label = node.arg if isinstance(node, ast.keyword) else type(node).__name__
    return f"{label}({', '.join(map(_full_key, children))})"
