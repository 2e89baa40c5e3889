"""The columns that users see, named and coded as formulaic does, in terms of the working basis."""

from __future__ import annotations

import ast
import itertools
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy

from dask_mscle.formula.encoding import Category, CodedTerm, Encoding, Numeric
from dask_mscle.formula.model import Frame
from dask_mscle.stats.arrays import Array
from dask_mscle.stats.squares import Square, compact, dense, is_dense, joined
from dask_mscle.stats.threads import stretches

_MAPPED_AT_ONCE = 128  # rows of a matrix that may have thousands


@dataclass(frozen=True)
class _Columns:
    """A factor's reported columns are `constant + working columns @ weights`."""

    names: list[str]
    constant: Array  # (1, reported)
    weights: Square  # (working, reported)
    squares: Array | None = None  # for each level of a category, its sum over those columns


class Reporting:
    def __init__(self, encoding: Encoding) -> None:
        self.encoding = encoding
        self._columns = {
            pair: self._factor_columns(*pair)
            for pair in {pair for term in encoding.coded_terms for part in term for pair in part}
        }
        self.names: list[str] = []
        self.terms: dict[str, slice] = {}
        for term, parts in zip(encoding.model.terms, encoding.coded_terms, strict=True):
            start = len(self.names)
            for part in parts:
                # The first factor varies fastest.
                labels = itertools.product(*(self._columns[pair].names for pair in reversed(part)))
                self.names += [":".join(reversed(label)) or "Intercept" for label in labels]
            self.terms[encoding.model.term_name(term)] = slice(start, len(self.names))

    @cached_property
    def to_working(self) -> Square:
        """The square matrix A with reported columns = working columns @ A."""
        parts = itertools.chain.from_iterable(self.encoding.coded_terms)
        return joined([[compact(self._expand(part)) for part in parts]])

    @cached_property
    def from_working(self) -> Square:
        """Its inverse, which turns working coefficients into reported ones."""
        if is_dense(self.to_working):
            return np.linalg.inv(self.to_working)
        factors, size = scipy.sparse.linalg.splu(self.to_working.tocsc()), len(self.names)
        units = (np.eye(size, s.stop - s.start, -s.start) for s in stretches(size, _MAPPED_AT_ONCE))
        return joined([[compact(factors.solve(some)) for some in units]])

    def reported(self, working: Array) -> Array:
        """Turn each row of working coefficients into reported ones."""
        result = np.empty(working.shape)
        for some in stretches(len(working), _MAPPED_AT_ONCE):
            result[some] = (self.from_working @ working[some].T).T
        return result

    def variances(self, covariance: Array) -> Array:
        """Those of the reported coefficients, from the working ones' covariance."""
        parts = (self.from_working[some] for some in stretches(len(covariance), _MAPPED_AT_ONCE))
        return np.concatenate([(part * (part @ covariance)).sum(axis=1) for part in parts])

    def squared_norms(self, frame: Frame, slots: dict[int, Array]) -> Array:
        """Each row's sum of squares over the reported columns, without building them."""
        encoding, squares = self.encoding, {}
        for (index, reduced), columns in self._columns.items():
            if columns.squares is None:
                values = frame.numbers(encoding.model.factors[index].expression, encoding.states)
                squares[index, reduced] = np.square(np.atleast_2d(values), dtype=float).sum(axis=0)
            else:
                squares[index, reduced] = self.level_squares(index, reduced)[slots[index]]
        total = np.zeros(len(frame))
        for part in itertools.chain.from_iterable(encoding.coded_terms):
            total += reduce(np.multiply, (squares[pair] for pair in part), np.float64(1))
        return total

    def level_squares(self, index: int, reduced: bool) -> Array:
        """For each slot of a category, the sum of squares over its reported columns."""
        squares = self._columns[index, reduced].squares
        assert squares is not None
        return np.append(squares, 1.0)

    def _expand(self, part: CodedTerm) -> Array:
        encoding, columns = self.encoding, [self._columns[pair] for pair in part]
        shape = [len(factor.names) for factor in columns]
        result = np.zeros((len(encoding.parameters), int(np.prod(shape))))
        position = {index: axis for axis, (index, _) in enumerate(part)}
        order = encoding.atom(list(position))
        for varying in itertools.product((False, True), repeat=len(part)):
            chosen = [(columns[position[i]], v) for i, v in zip(order, varying, strict=True)]
            maps = [dense(own.weights) if varies else own.constant for own, varies in chosen]
            block = reduce(np.kron, maps) if maps else np.eye(1)
            if block.any():
                span = encoding.spans[tuple(itertools.compress(order, varying))]
                start = np.searchsorted(encoding.parameters, span.start)
                block = block.reshape(len(block), *(shape[position[i]] for i in order))
                axes = [1 + order.index(index) for index, _ in reversed(part)]
                result[start : start + len(block)] = block.transpose(0, *axes).reshape(
                    len(block), -1
                )
        return result

    def _factor_columns(self, index: int, reduced: bool) -> _Columns:
        factor, coding = self.encoding.model.factors[index], self.encoding.codings[index]
        if isinstance(coding, Numeric):
            first = _first_number(factor.expression.tree)
            numbered = [f"{factor.name}[{first + column}]" for column in range(coding.slots)]
            names = numbered if coding.basis else [factor.name]
            return _Columns(names, np.array([coding.center]), np.diag(coding.scale))
        names, by_level = self._contrasts(index, coding, reduced)
        constant = by_level[[coding.reference]]
        weights = np.delete(by_level, coding.reference, axis=0)
        weights -= constant
        squares = np.einsum("ij,ij->i", by_level, by_level)
        return _Columns(names, constant, compact(weights), squares)

    def _contrasts(self, index: int, coding: Category, reduced: bool) -> tuple[list[str], Array]:
        factor, levels = self.encoding.model.factors[index], list(coding.levels)
        if reduced and len(levels) == 1:
            return [], np.zeros((1, 0))
        if reduced and factor.contrast == "treatment":
            # The commonest coding is not worth the import.
            base = coding.index.get(factor.base, coding.reference)  # type: ignore[arg-type]
            names = [f"{factor.name}[T.{level}]" for level in levels]
            return names[:base] + names[base + 1 :], np.delete(np.eye(len(levels)), base, axis=1)
        from formulaic.transforms.contrasts import ContrastsRegistry

        settings = {"base": factor.base} if factor.base in coding.index else {}
        contrasts = getattr(ContrastsRegistry, factor.contrast)(**settings)
        template = contrasts.get_factor_format(levels, reduced_rank=reduced)
        fields = contrasts.get_coding_column_names(levels, reduced_rank=reduced)
        matrix = contrasts.get_coding_matrix(levels, reduced_rank=reduced).to_numpy(dtype=float)
        return [template.format(name=factor.name, field=field) for field in fields], matrix


def _first_number(call: ast.expr) -> int:
    """formulaic numbers the columns of a basis from 1, but those of a raw polynomial from 0."""
    match call:
        case ast.Call(func=ast.Name(id="I"), args=[inner]):
            return _first_number(inner)
        case ast.Call(func=ast.Name(id="poly"), keywords=settings):
            return int(not any(s.arg == "raw" and ast.literal_eval(s.value) for s in settings))
    return 1
