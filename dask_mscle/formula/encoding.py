"""The frozen encoding: how a model's factors become the columns that are fitted.

Fitting uses a *working basis* that spans the same functions as formulaic's columns, but in which
numbers are centred and scaled and every category is a plain look-up. Its unit is the *atom*, a
product of factors in which each category leaves out its reference level. `reporting` maps
coefficients back to formulaic's columns.
"""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from dask_mscle.formula.functions import Learned
from dask_mscle.formula.model import Frame, Model
from dask_mscle.formula.states import carried_states
from dask_mscle.formula.values import Level
from dask_mscle.stats.arrays import Array
from dask_mscle.stats.matrix import Block, Matrix
from dask_mscle.stats.threads import by_column

Atom = tuple[int, ...]  # factor positions, numeric ones first
# A product of factors as formulaic codes it: (position, whether one level is left out).
CodedTerm = tuple[tuple[int, bool], ...]


@dataclass(frozen=True)
class Numeric:
    """One entry per column of the factor; `basis` says that its columns are numbered."""

    center: tuple[float, ...]
    scale: tuple[float, ...]
    basis: bool = False
    constant: tuple[int, ...] = ()  # columns that never varied where they were measured

    @property
    def varying(self) -> list[bool]:
        """Which columns have a scale that means something."""
        return [column not in self.constant for column in range(self.slots)]

    @property
    def slots(self) -> int:
        return len(self.center)

    @property
    def parameters(self) -> Array:
        return np.ones(self.slots, bool)


@dataclass(frozen=True)
class Category:
    """The last slot, after the levels, takes any value that is not among them."""

    levels: tuple[Level, ...]
    reference: int = 0

    @property
    def slots(self) -> int:
        return len(self.levels) + 1

    @property
    def parameters(self) -> Array:
        return ~np.isin(np.arange(self.slots), [self.reference, len(self.levels)])

    @cached_property
    def index(self) -> dict[Level, int]:
        return {level: position for position, level in enumerate(self.levels)}

    def positions(self, found: Sequence[Level]) -> Array:
        index, other = self.index, len(self.levels)
        return np.array([index.get(level, other) for level in found], dtype=np.intp)

    def codes(self, raw: Array, values: list[Level]) -> Codes:
        raw = raw.astype(np.intp, copy=False)
        positions, counts = self.positions(values), np.bincount(raw, minlength=len(values))
        same = np.array_equal(positions, np.arange(len(values)))
        slots = raw if same else positions.take(raw, mode="clip")
        other = len(self.levels)
        unknown = slots == other if counts[positions == other].any() else None
        return Codes(raw, values, counts, slots, unknown)


@dataclass(frozen=True)
class Codes:
    """A categorical factor in one frame: its own numbering of values, and the encoding's."""

    raw: Array
    values: list[Level]
    counts: Array  # rows of each value
    slots: Array  # of each row
    unknown: Array | None  # rows whose value is not a level; None if there are none

    def found(self) -> dict[Level, int]:
        return {
            v: count for v, count in zip(self.values, self.counts.tolist(), strict=True) if count
        }


@dataclass(frozen=True)
class Encoding:
    model: Model
    codings: tuple[Numeric | Category, ...]  # one per factor
    coded_terms: tuple[tuple[CodedTerm, ...], ...]  # for each term
    states: dict[str, Learned] = field(default_factory=dict)

    @cached_property
    def categories(self) -> dict[int, Category]:
        return {i: coding for i, coding in enumerate(self.codings) if isinstance(coding, Category)}

    @cached_property
    def numerics(self) -> list[tuple[int, Numeric]]:
        return [(i, coding) for i, coding in enumerate(self.codings) if isinstance(coding, Numeric)]

    @cached_property
    def input_numbers(self) -> dict[int, range]:
        """For each numeric factor, the places of its columns among `inputs`."""
        ends = np.cumsum([0, *(coding.slots for _, coding in self.numerics)]).tolist()
        return {index: range(*ends[k : k + 2]) for k, (index, _) in enumerate(self.numerics)}

    def atom(self, factors: Sequence[int]) -> Atom:
        return tuple(sorted(factors, key=lambda index: (index in self.categories, index)))

    @cached_property
    def atoms(self) -> tuple[Atom, ...]:
        """Dense atoms first, and the constant first of all."""
        found: dict[Atom, None] = {}
        for coded in itertools.chain.from_iterable(self.coded_terms):
            # A category coded in full also spans the product without it.
            choices = [
                [(i,)] if reduced or i not in self.categories else [(), (i,)]
                for i, reduced in coded
            ]
            for parts in itertools.product(*choices):
                found[self.atom(sum(parts, ()))] = None
        return tuple(sorted(found, key=lambda a: (bool(a), any(i in self.categories for i in a))))

    @property
    def has_constant(self) -> bool:
        return self.atoms[0] == ()

    def shape(self, atom: Atom) -> tuple[int, ...]:
        return tuple(self.codings[index].slots for index in atom)

    @cached_property
    def spans(self) -> dict[Atom, slice]:
        """Each atom's slots, laid out in C order over `shape`."""
        ends = np.cumsum([0, *(math.prod(self.shape(atom)) for atom in self.atoms)]).tolist()
        return {atom: slice(*ends[i : i + 2]) for i, atom in enumerate(self.atoms)}

    @property
    def slots(self) -> int:
        return self.spans[self.atoms[-1]].stop

    @property
    def width(self) -> int:
        """Coefficients per output, found without building anything of that size."""
        sizes = [c.slots - 2 * isinstance(c, Category) for c in self.codings]
        return sum(math.prod(sizes[index] for index in atom) for atom in self.atoms)

    @cached_property
    def parameters(self) -> Array:
        masks = [self.cells_where([self.codings[i].parameters for i in a]) for a in self.atoms]
        return np.flatnonzero(np.concatenate(masks))

    @staticmethod
    def cells_where(masks: Sequence[Array]) -> Array:
        return reduce(np.logical_and.outer, masks, np.ones((), bool)).ravel()

    def block_atoms(self) -> Iterator[tuple[Atom, Atom]]:
        """For each block of the matrix, its numeric and its categorical factors."""
        for atom in self.atoms:
            numeric = tuple(index for index in atom if index not in self.categories)
            if numeric != atom:
                yield from [(numeric, atom[len(numeric) :])] * math.prod(self.shape(numeric))

    def codes(self, frame: Frame) -> dict[int, Codes]:
        factors = self.model.factors
        return {
            index: category.codes(*frame.categories(factors[index].expression, self.states))
            for index, category in self.categories.items()
        }

    def matrix(
        self, frame: Frame, codes: dict[int, Codes] | None = None, *, check: bool = True
    ) -> Matrix:
        """Without `check`, the caller must look for non-finite values itself."""
        codes = self.codes(frame) if codes is None else codes
        dense_atoms = [a for a in self.atoms if not any(index in codes for index in a)]
        dense = np.empty((self.spans[dense_atoms[-1]].stop if dense_atoms else 0, len(frame)))

        def standardised(index: int) -> Array:
            span, (center, scale) = self.spans.get((index,)), self._moments[index]
            out = dense[span] if span else np.empty((len(center), len(frame)))
            raw = frame.numbers(self.model.factors[index].expression, self.states, check=check)
            np.subtract(raw, center, out=out)
            return np.multiply(out, scale, out=out)

        indices = list(self._moments)
        columns = dict(zip(indices, by_column(standardised, indices, len(frame)), strict=True))
        blocks = []
        for atom in self.atoms:
            if len(atom) == 1 and atom[0] in columns:
                continue
            numeric = [columns[index] for index in atom if index in columns]
            products = [
                reduce(np.multiply, row) if row else None for row in itertools.product(*numeric)
            ]
            categories = atom[len(numeric) :]
            if not categories:
                dense[self.spans[atom]] = products if atom else 1
                continue
            cells = codes[categories[0]].slots
            for index in categories[1:]:
                cells = cells * self.codings[index].slots + codes[index].slots
            size = math.prod(self.shape(categories))
            blocks += [Block(cells, size, values) for values in products]
        return Matrix(dense, tuple(blocks), self.parameters)

    def inputs(self, frame: Frame, matrix: Matrix) -> list[Array]:
        """The standardised columns of all numeric factors, from `matrix` where it has them."""
        columns: list[Array] = []
        for index, (center, scale) in self._moments.items():
            if span := self.spans.get((index,)):
                columns.extend(matrix.dense[span])
            else:
                raw = frame.numbers(self.model.factors[index].expression, self.states)
                columns.extend((raw - center) * scale)
        return columns

    @cached_property
    def _moments(self) -> dict[int, tuple[Array, Array]]:
        return {
            index: (np.array(coding.center)[:, None], 1 / np.array(coding.scale)[:, None])
            for index, coding in self.numerics
        }

    def with_model(self, model: Model) -> Encoding:
        """For a model of the same terms. The keys of its states spell out its declared orders."""
        states = self.states
        if states and model.orders != self.model.orders:
            states = carried_states(states, self.model.stateful_calls, model.stateful_calls)
        return replace(self, model=model, states=states)

    def with_categories(self, categories: dict[int, Category]) -> Encoding:
        codings = tuple(categories.get(index, coding) for index, coding in enumerate(self.codings))
        return replace(self, codings=codings)

    def with_levels(self, found: Mapping[int, Iterable[Level]]) -> Encoding:
        """With those of the `found` levels that it lacks put after its own."""
        return self.with_categories(
            {
                index: Category(tuple(dict.fromkeys((*old.levels, *found[index]))), old.reference)
                for index, old in self.categories.items()
            }
        )

    def carry(self, table: Array, earlier: Encoding) -> Array:
        """Move (k, slots) values from an encoding with other levels.

        New levels get the value of its slot for unknown ones.
        """
        result = np.zeros((len(table), self.slots))
        for atom, span in self.spans.items():
            part = table[:, earlier.spans[atom]].reshape(-1, *earlier.shape(atom))
            for axis, index in enumerate(atom, 1):
                if index in self.categories:
                    old = earlier.categories[index]
                    sources = [*old.positions(self.categories[index].levels), len(old.levels)]
                    part = part.take(sources, axis=axis)
            result[:, span] = part.reshape(len(table), -1)
        return result

    def rebased(self, table: Array) -> Array:
        """The (k, parameters) coefficients that give the same predictors as a (k, slots) table."""
        parts = {
            a: table[:, span].reshape(-1, *self.shape(a)).copy() for a, span in self.spans.items()
        }
        for atom in sorted(self.atoms, key=len, reverse=True):
            for axis, index in enumerate(atom, 1):
                lower = tuple(other for other in atom if other != index)
                if index in self.categories and lower in parts:
                    reference = parts[atom].take([self.categories[index].reference], axis=axis)
                    parts[atom] -= reference
                    parts[lower] += reference.squeeze(axis)
        flat = [parts[atom].reshape(len(table), -1) for atom in self.atoms]
        return np.hstack(flat)[:, self.parameters]

    def fill_unknown(self, table: Array) -> Array:
        """Give the slots of unknown levels the average of the known ones."""
        table = table.copy()
        for atom, span in self.spans.items():
            for axis, index in enumerate(atom, 1):
                if index in self.categories:
                    part = table[:, span].reshape(-1, *self.shape(atom)).copy()
                    levels = np.moveaxis(part, axis, 0)
                    levels[-1] = levels[:-1].mean(axis=0)
                    table[:, span] = part.reshape(len(table), -1)
        return table

    def to_json(self) -> dict[str, Any]:
        codings = [
            {"levels": list(c.levels), "reference": c.reference}
            if isinstance(c, Category)
            else {"center": list(c.center), "scale": list(c.scale), "basis": c.basis}
            | ({"constant": list(c.constant)} if c.constant else {})
            for c in self.codings
        ]
        coded = [[[list(pair) for pair in part] for part in term] for term in self.coded_terms]
        states = copy.deepcopy(self.states)
        return {**self.model.to_json(), "codings": codings, "coded": coded, "states": states}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Encoding:
        codings = tuple(
            Category(tuple(c["levels"]), c["reference"])
            if "levels" in c
            else Numeric(
                tuple(c["center"]), tuple(c["scale"]), c["basis"], tuple(c.get("constant", ()))
            )
            for c in stored["codings"]
        )
        coded = tuple(
            tuple(tuple((index, reduced) for index, reduced in part) for part in term)
            for term in stored["coded"]
        )
        return cls(Model.from_json(stored), codings, coded, stored["states"])
