"""The frozen rule that gives each row its priority (see `stats.designs`)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dask_mscle.formula.reporting import Reporting
from dask_mscle.model.anchor import Anchor, Predicted, Scored, either
from dask_mscle.model.watch import Watch
from dask_mscle.sampling.external import External
from dask_mscle.sampling.pilot.optimal import prediction_scores
from dask_mscle.stats import designs
from dask_mscle.stats.arrays import Array
from dask_mscle.stats.families import Prior

# The pilot may be far off for a *strange* row: one with an unknown level or a far value. Such a row
# gets a larger uniform share, and a cap that keeps a group of them from filling the subsample.
_STRANGE_SHARE, _STRANGE_CAP = 0.3, 5.0
# With a numeric response its priority is fixed, and its group's own rate follows the response.
_STRANGE_PRIORITY = 1.5
_HEAVIEST = 1000.0

Rows = Array | slice


@dataclass(frozen=True)
class Priorities:
    """`profile(rows)` tells how those rows' priorities would change with the response.

    For classes it is each class's priority; for numbers it is center, slope and base in
    base + slope * |y - center|. It takes every row to have the mean frequency, since a row's own
    frequency may say something of its response.
    """

    observed: Array
    profile: Callable[[Rows], Array]
    norms: Array | None = None


@dataclass(frozen=True)
class Pilot:
    anchor: Anchor
    watch: Watch
    design: str
    uniform_share: float
    gamma: float | None
    mean_score: float  # 0 where the pilot tells nothing, which makes the design uniform
    slot_weights: Array  # auto: one over each indicator's mean square
    mapping: Array  # a-optimal and mspe: a linear map of the working columns
    class_shares: Array
    score_spread: Array  # (outputs, dense slots): the root mean square of each row's score
    rows: int
    mean_norm: float = 1.0
    mean_size: float = 1.0  # of the prior weights times the trials
    mean_frequency: float = 1.0

    @classmethod
    def uniform(cls, anchor: Anchor) -> Pilot:
        """One that treats all rows alike."""
        watch, nothing = Watch.of_unknown_levels(anchor.encoding, active=False), np.empty(0)
        slot_weights, shares = np.zeros(anchor.encoding.slots), np.ones(len(anchor.classes))
        return cls(
            anchor, watch, "uniform", 0.0, None, 0.0, slot_weights, nothing, shares, nothing, 0
        )

    @cached_property
    def _reporting(self) -> Reporting:
        return Reporting(self.anchor.encoding)

    @property
    def fixed_scale(self) -> float | None:
        """Under gamma the probabilities are given outright, not scaled to a size."""
        return None if self.gamma is None else self.mean_score or 1 / self.gamma

    def priorities(
        self, scored: Scored, external: External, rates: Array | None = None
    ) -> Priorities:
        norms, far = np.ones(len(scored.y)), self.watch.far(scored)
        if self.mean_score:
            norms = self.norms(scored, external)
            # The norm of a far row has no meaning that holds in all units.
            norms = norms if far is None else np.where(far, self.mean_norm, norms)
        return self.priorities_at(scored, norms, external, rates, either(scored.new_level, far))

    def priorities_at(
        self,
        scored: Predicted,
        norms: Array,
        external: External,
        rates: Array | None = None,
        strange: Array | None = None,
    ) -> Priorities:
        if not self.mean_score:
            return Priorities(np.ones(len(scored.y)), lambda kept: self._even_profile(scored, kept))
        scores = self.scores(scored, norms, external, rates)
        frequency = 1.0 if scored.frequency is None else scored.frequency
        weight, base, cap = self._settings(scored, strange, frequency)
        with np.errstate(invalid="ignore", over="ignore"):
            observed = np.fmin(scores.observed * frequency * weight + base, cap)
        if scored.new_class is not None:
            observed[scored.new_class] = 1

        def profile(kept: Rows) -> Array:
            settings = self._settings(scored, strange, self.mean_frequency)
            weight, base, cap = (part[kept] if np.ndim(part) else part for part in settings)
            shape, weight = scores.profile(kept), weight * self.mean_frequency
            if self.anchor.family.has_classes:
                return np.fmin(shape * weight + base, cap)
            return np.array(np.broadcast_arrays(shape[0], shape[1] * weight, base))

        return Priorities(observed, profile, norms)

    def leverage(self, priorities: Priorities) -> Array:
        """A rough one, which is about 1 on average."""
        if priorities.norms is None:
            return np.ones(len(priorities.observed))
        with np.errstate(over="ignore"):
            return (priorities.norms / self.mean_norm) ** 2

    def _even_profile(self, scored: Predicted, kept: Rows) -> Array:
        anchor, eta = self.anchor, scored.eta[:, kept]
        if anchor.family.has_classes:
            return np.ones((len(anchor.classes), eta.shape[1]))
        center = anchor.family.residual_profile(eta, 0.0, scored.prior.take(kept))[0]
        return np.array(np.broadcast_arrays(center, 0.0, 1.0))

    def _settings(
        self, scored: Predicted, strange: Array | None, frequency: Array | float
    ) -> tuple[Any, Any, Any]:
        """The weight, base and cap in min(cap, base + weight * score)."""
        share = max(self.uniform_share, designs.SMALLEST_PRIORITY)
        usual = (1 - share) / self.mean_score, share, designs.LARGEST_PRIORITY
        if strange is None:
            return usual
        heft = scored.prior.size / self.mean_size * frequency / self.mean_frequency
        heft, share = np.clip(heft, 1, _HEAVIEST), max(share, _STRANGE_SHARE)
        other: tuple[Any, ...] = (1 - share) / self.mean_score, share, _STRANGE_CAP * heft
        if not self.anchor.family.has_classes:
            other = 0.0, _STRANGE_PRIORITY * heft, _STRANGE_PRIORITY * heft
        weight, base, cap = (np.where(strange, *pair) for pair in zip(other, usual, strict=True))
        return weight, base, cap

    def scores(
        self, scored: Predicted, norms: Array, external: External, rates: Array | None
    ) -> Priorities:
        """The design's raw scores; for numbers the profile is just center and slope."""
        anchor, family, frame = self.anchor, self.anchor.family, scored.frame
        by_residual = self.design not in ("lus", "case-control")
        if (
            by_residual
            and self.design != "mspe"
            and external.probabilities is None
            and rates is None
        ):

            def profile(kept: Rows) -> Array:
                shape = family.residual_profile(
                    scored.eta[:, kept], anchor.log_dispersion, scored.prior.take(kept)
                )
                shape[0 if family.has_classes else 1 :] *= norms[kept]
                return shape

            return Priorities(family.residual_sizes(scored.score) * norms, profile)
        if self.design == "case-control":
            by_class = 1 / self.class_shares[:, None]
        elif self.design == "mspe":
            assert isinstance(scored, Scored)
            by_class = prediction_scores(scored, self.mapping)
        elif external.probabilities is None and by_residual:
            by_class = family.residual_profile(scored.eta, 0.0, Prior())
        else:
            if external.probabilities is None:
                predicted = family.mean(scored.eta)
            else:
                predicted = external.class_probabilities(frame, anchor.classes)
            by_class = (
                designs.residual_norms(predicted)
                if by_residual
                else designs.local_uncertainty(predicted, self.gamma)
            )
        by_class = by_class * (norms * scored.prior.size)
        if rates is not None and self.design != "case-control":
            # Rows that stand for more of the population are worth more.
            by_class /= external.keep_rates(frame, anchor.classes)
        own = np.minimum(scored.y, len(anchor.classes) - 1)
        return Priorities(by_class[own, np.arange(len(own))], lambda kept: by_class[:, kept])

    def norms(self, scored: Scored, external: External) -> Array:
        """The design's h(x)."""
        if external.norm is not None:
            return external.norms(scored.frame)
        with np.errstate(over="ignore"):
            if self.design == "auto":
                squares = scored.matrix.squared_norms(self.slot_weights)
            elif self.design == "a-optimal":
                squares = scored.matrix.mapped_squares(self.mapping)
            elif self.design == "l-optimal":
                slots = {index: codes.slots for index, codes in scored.codes.items()}
                squares = self._reporting.squared_norms(scored.frame, slots)
            else:
                return np.ones(len(scored.y))
        return np.sqrt(squares, out=squares)

    def to_json(self) -> dict[str, Any]:
        settings = {name: getattr(self, name) for name in (*_SETTINGS, *_MEANS)}
        arrays = {name: getattr(self, name).tolist() for name in _ARRAYS}
        return {
            "anchor": self.anchor.to_json(),
            "watch": self.watch.to_json(),
            **settings,
            **arrays,
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Pilot:
        settings = {name: stored[name] for name in _SETTINGS}
        arrays: dict[str, Any] = {name: np.array(stored[name], dtype=float) for name in _ARRAYS}
        anchor = Anchor.from_json(stored["anchor"])
        if "watch" not in stored:  # Format 1, which had no weights either.
            watch = Watch.of_unknown_levels(anchor.encoding, stored["design"] != "uniform")
            return cls(anchor, watch, **settings, **arrays)
        settings |= {name: stored[name] for name in _MEANS}
        return cls(anchor, Watch.from_json(stored["watch"], anchor.encoding), **settings, **arrays)


_SETTINGS = ("design", "uniform_share", "gamma", "mean_score", "rows")
_MEANS = ("mean_norm", "mean_size", "mean_frequency")
_ARRAYS = ("slot_weights", "mapping", "class_shares", "score_spread")
