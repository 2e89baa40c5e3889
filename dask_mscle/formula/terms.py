"""A formula's response, factors and terms. formulaic supplies the algebra of terms."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from dask_mscle.errors import UsageError, listing
from dask_mscle.formula.expression import Expression
from dask_mscle.formula.orders import Order, order_of
from dask_mscle.formula.syntax import STRING, Aliases, HiddenStrings, literal, parse
from dask_mscle.formula.values import Level

# As users write them: (formulaic's name, whether a reference level can be given).
_CONTRASTS = {
    "contr.treatment": ("treatment", True),
    "Treatment": ("treatment", True),
    "contr.SAS": ("SAS", True),
    "contr.sum": ("sum", False),
    "Sum": ("sum", False),
    "contr.helmert": ("helmert", False),
    "contr.diff": ("diff", False),
    "contr.poly": ("poly", False),
}
# These name their columns after a trend or a step between levels, so a declared order counts.
_BY_ORDER = ("helmert", "diff", "poly")
_PRODUCTS, _MOST_PRODUCTS = ("*", ":", "**", "^"), 50_000
_PLAIN_TERM = r"\.|[A-Za-z]\w*(\.\w+)*|(np\.)?[A-Za-z]\w*\([A-Za-z]\w*\)"
# What formulaic's parser lets through on malformed text.
_PARSER_SLIPS = (
    SyntaxError,
    ValueError,
    TypeError,
    AttributeError,
    LookupError,
    StopIteration,
    RecursionError,
)

Term = tuple[int, ...]  # positions in the list of factors; () is the intercept
Variable = tuple[str, bool]  # its text, with aliases, and whether that is a bare column


@dataclass(frozen=True)
class Factor:
    """One variable of the formula. `source` is text that parses back to it."""

    name: str
    source: str
    expression: Expression
    declared_category: bool = False
    contrast: str = "treatment"
    base: Level | None = None
    listed_levels: tuple[Level, ...] | None = None

    @classmethod
    def parse(cls, name: str, source: str) -> Factor:
        tree = parse(source, "term")
        match tree:
            case ast.Call(func=ast.Name(id="C"), args=[data, *rest], keywords=keywords):
                settings = dict(zip(("contrasts", "surplus"), rest, strict=False))
                settings |= {str(keyword.arg): keyword.value for keyword in keywords}
                levels = settings.pop("levels", None)
                contrast, base = _contrast(settings.pop("contrasts", None), name)
                listed = None if levels is None else literal(levels, f"term {name!r}")
                if settings or not (listed is None or _are_levels(listed)):
                    raise UsageError(f"Write the term {name!r} as C(x, contrasts, levels=[...]).")
                expression = Expression.of(data, name, "term")
                order = None if listed is None else tuple(dict.fromkeys(listed))
                return cls(name, source, expression, True, contrast, base, order)
        return cls(name, source, Expression.of(tree, name, "term"))

    @property
    def needs_order(self) -> bool:
        return self.contrast in _BY_ORDER

    @property
    def order(self) -> Order | None:
        """That of its bands; or that of its column, if its contrasts need one."""
        expression = self.expression
        return order_of(expression.written, expression.orders if self.needs_order else {})


def _are_levels(values: Any) -> bool:
    return isinstance(values, list | tuple) and all(isinstance(value, Level) for value in values)


def _contrast(node: ast.expr | None, term: str) -> tuple[str, Any]:
    match node:
        case None:
            return "treatment", None
        case ast.Name(id=name) | ast.Call(func=ast.Name(id=name), args=[], keywords=[]) if (
            name in _CONTRASTS
        ):
            return _CONTRASTS[name][0], None
        case (
            ast.Call(func=ast.Name(id=name), args=[base], keywords=[])
            | ast.Call(
                func=ast.Name(id=name),
                args=[],
                keywords=[ast.keyword(arg="base" | "reference", value=base)],
            )
        ) if name in _CONTRASTS and _CONTRASTS[name][1]:
            if isinstance(level := literal(base, f"term {term!r}"), Level):
                return _CONTRASTS[name][0], level
    raise UsageError(
        f"The term {term!r} has contrasts that are not allowed. Use one of "
        f"{listing(_CONTRASTS, 10)}, as in C(x, contr.treatment('b'))."
    )


def split_formula(formula: str) -> tuple[str, str]:
    """The response's text and the right-hand side."""
    depth = 0
    for token in re.finditer(rf"{STRING}|`[^`]*`|[~(){{}}\[\]]", formula):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        response, rest = formula[: token.start()].strip(), formula[token.end() :].strip()
        if token[0] == "~" and depth == 0 and response and rest:
            return (response[1:-1] if response[0] + response[-1] == "{}" else response), rest
    raise UsageError(f"The formula {formula!r} must read 'response ~ terms', as in 'y ~ x + z'.")


def parse_terms(
    text: str, other_columns: Callable[[], Iterable[str]]
) -> tuple[tuple[Factor, ...], tuple[Term, ...]]:
    """Expand a right-hand side. `other_columns` is called only if it has a `.`."""
    aliases = Aliases(text)
    available = [aliases.alias(column) for column in other_columns()] if has_dot(text) else []
    # Each column needs one spelling, or `. - x` and x + `x` would see two variables.
    alias_of = {column: alias for alias, column in aliases.columns.items()}
    source = _outside_calls(aliases.text, lambda word: alias_of.get(word, word))
    expanded = _plain_sum(source, available) or _expanded(text, source, available, aliases)
    position: dict[Variable, int] = {}
    terms = tuple(
        tuple(position.setdefault(variable, len(position)) for variable in term)
        for term in expanded
    )
    factors = tuple(
        _factor(aliases.columns.get(name, name), is_column=True)
        if is_column
        else _factor(aliases.restore(name), is_column=False)
        for name, is_column in position
    )
    if () in terms and any(factor.name == "Intercept" for factor in factors):
        raise UsageError("The column 'Intercept' has the intercept's name. Rename or remove it.")
    return factors, terms


def _plain_sum(source: str, available: list[str]) -> list[tuple[Variable, ...]] | None:
    """The terms, if columns and functions of one are only added and removed.

    That needs no import of formulaic.
    """
    parts = [part.strip(" ") for part in re.split(r"([+-])", f"+{source}")[1:]]
    columns: dict[str, None] = {}
    for sign, word in zip(parts[::2], parts[1::2], strict=True):
        if not re.fullmatch(_PLAIN_TERM, word, re.ASCII):
            return None
        for name in available if word == "." else [word]:
            if sign == "+":
                columns[name] = None
            else:
                columns.pop(name, None)
    return [(), *(((name, "(" not in name),) for name in columns)]


def _expanded(
    text: str, source: str, available: list[str], aliases: Aliases
) -> list[tuple[Variable, ...]]:
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    strings = HiddenStrings(source)
    try:
        context = {"__formulaic_variables_available__": available}
        expanded = Formula(f"_ ~ {strings.text}", _parser=_bounded_parser(), _context=context).rhs
    except UsageError:
        raise
    except (FormulaicError, *_PARSER_SLIPS) as error:
        reason = aliases.restore(strings.restore(str(error).partition("\n")[0])).rstrip(".")
        raise UsageError(
            f"Cannot read the terms {text!r}: {reason}. Put arithmetic inside I(), and backticks "
            "around column names with spaces or symbols."
        ) from None
    if not isinstance(expanded, SimpleFormula) or not len(expanded):
        raise UsageError(
            f"The terms {text!r} must be one sum of terms, with no '|', and not empty."
        )
    terms = []
    for term in expanded:
        parts = [part for part in term.factors if part.eval_method.value != "literal"]
        if any(part.expr != "1" for part in term.factors if part not in parts):
            raise UsageError(f"The terms {text!r} multiply by a number. Write that inside I().")
        terms.append(
            tuple((strings.restore(p.expr), p.eval_method.value == "lookup") for p in parts)
        )
    return terms


def _bounded_parser() -> Any:
    """formulaic's parser, made to refuse a product before it would spend hours expanding it."""
    from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver

    class Resolver(DefaultOperatorResolver):
        @property
        def operators(self) -> list[Any]:
            return [_bounded(o) if o.symbol in _PRODUCTS else o for o in super().operators]

    return DefaultFormulaParser(operator_resolver=Resolver())


def _bounded(operator: Any) -> Any:
    def to_terms(left: Any, right: Any) -> Any:
        products = len(left) * len(right)
        if operator.symbol in ("**", "^") and (power := str(next(iter(right), ""))).isdecimal():
            products = max(len(left), 2) ** min(int(power), 64)
        if products > _MOST_PRODUCTS:
            raise UsageError(
                f"A '{operator.symbol}' in the formula forms over {_MOST_PRODUCTS:,} products of "
                "terms. Cross fewer variables, or lower the power."
            )
        return operator.to_terms(left, right)

    return type(operator)(
        operator.symbol,
        arity=operator.arity,
        precedence=operator.precedence,
        associativity=operator.associativity,
        to_terms=to_terms,
    )


def has_dot(text: str) -> bool:
    """Whether a right-hand side asks for all other columns."""
    return re.search(r"(?<![\w.])\.(?![\w.])", re.sub(rf"{STRING}|`[^`]*`", "x", text)) is not None


def removed_columns(text: str) -> list[str]:
    """The bare columns that a right-hand side subtracts, as `id` in `. - id`."""
    aliases = Aliases(text)
    marked = _outside_calls(aliases.text, lambda word: f"\0{word}\0")
    groups = re.findall(r"-\s*(\0[^\0]+\0|\([^()]*\))", marked)
    words = (word for group in groups for word in group.split("\0")[1::2])
    return [aliases.columns.get(word, word) for word in words]


def _outside_calls(text: str, replace: Callable[[str], str]) -> str:
    """Rewrite the bare column names of a right-hand side, leaving Python expressions alone."""
    in_python = [False]

    def visit(token: re.Match[str]) -> str:
        if token[0][-1] in "({":
            in_python.append(in_python[-1] or token[0] != "(")
        elif token[0] in ")}" and len(in_python) > 1:
            in_python.pop()
        elif not in_python[-1]:
            return replace(token[0]) if re.match(r"[^\W\d]", token[0]) else token[0]
        return token[0]

    return re.sub(rf"{STRING}|[\w.]+\(?|[(){{}}]", visit, text)


def _factor(name: str, *, is_column: bool) -> Factor:
    if is_column and "`" in name:
        raise UsageError(f"The column {name!r} has a backtick in its name. Rename it.")
    return Factor.parse(name, f"`{name}`" if is_column else name)
