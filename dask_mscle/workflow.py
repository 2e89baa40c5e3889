"""What every front end does: resolve the pilot, run the scan, and record how it was made."""

from __future__ import annotations

import contextlib
import functools
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from dask_mscle import __version__
from dask_mscle.errors import UsageError
from dask_mscle.estimation.fitting import chosen_estimator
from dask_mscle.execution.executors import open_executor
from dask_mscle.model.anchor import Anchor
from dask_mscle.model.response import model_order
from dask_mscle.options import AccessOptions, FitOptions, SampleOptions
from dask_mscle.results.fit import Fit, parse_fit
from dask_mscle.results.records import Record, RowCounts
from dask_mscle.results.subsample import Subsample, parse_subsample
from dask_mscle.sampling.pilot.rule import Pilot
from dask_mscle.sampling.planning import Job
from dask_mscle.sampling.run import Drawn, Run
from dask_mscle.sampling.work import Work
from dask_mscle.storage.outputs import Location
from dask_mscle.storage.redaction import redact

# The options that a subsample brings along when it serves as the pilot.
_RULE = ("design", "uniform_share", "gamma")


@dataclass(frozen=True)
class Sampled:
    """A subsample whose lake and cluster are still at hand, for further passes."""

    sample: Subsample
    run: Run

    def fit(self, options: FitOptions) -> Fit:
        used = self.sample.rows.used
        return self.sample._fit(
            options, options.passes, functools.partial(self.run.sum_again, used=used)
        )


@contextlib.contextmanager
def sampled(job: Job) -> Iterator[Sampled]:
    options, given = job.options, _given_pilot(job)
    if isinstance(options, FitOptions):
        chosen_estimator(options, job.family, job.model)  # A refusal should not wait for the scan.
    with contextlib.closing(job.lake), open_executor(options) as executor:
        run = Run(job, executor, given)
        yield Sampled(_subsample(job, run.draw()), run)


def _subsample(job: Job, drawn: Drawn) -> Subsample:
    options, tally, classes = job.options, drawn.tally, drawn.classes
    counts = RowCounts(
        read=tally.rows.read,
        filtered_out=tally.rows.filtered_out,
        dropped_missing=tally.rows.dropped_missing,
        used=tally.rows.used,
        sampled=len(drawn.rows),
        zero_weight=tally.rows.zero_weight,
    )
    record = Record(counts, drawn.notices, drawn.skipped, drawn.seconds, _provenance(job, drawn))
    ordered = classes and model_order(classes, options.baseline, options.event, complete=True)
    return Subsample(drawn.rows, drawn.pilot, drawn.sums, tally, classes, ordered, record)


def outstanding(job: Job) -> Work:
    """What a run would read. Nothing is scanned or written, and no cluster is needed."""
    with open_executor(AccessOptions(scheduler="sync")) as executor:
        return Run(job, executor, _given_pilot(job), dry=True).outstanding()


def _given_pilot(job: Job) -> Any:
    given = job.options.pilot
    if isinstance(given, str) and given in ("<Fit>", "<Subsample>"):
        raise UsageError(
            f"The pilot {given} stands for an object that a provenance cannot hold. Pass that "
            "object again, or the path of its file."
        )
    if isinstance(given, str | os.PathLike):
        location = Location(given, job.options.storage_options)
        data = location.read_input("pilot")
        given = (parse_subsample if data.startswith(b"PAR1") else parse_fit)(data, location)
    if isinstance(given, Fit):
        return _for_job(given._fitted.anchor, job)
    if isinstance(given, Subsample):
        _check_rule(given._pilot, job.options)
        return replace(given._pilot, anchor=_for_job(given._pilot.anchor, job))
    if callable(given) or hasattr(given, "predict_proba"):
        raise UsageError(
            "To sample by another model, pass its predict_proba as pilot_probabilities."
        )
    return given


def _check_rule(pilot: Pilot, options: SampleOptions) -> None:
    """Refuse options that a subsample, as the pilot, would overrule."""
    if pilot.gamma is not None and "n" in options.model_fields_set:
        raise UsageError(
            f"The pilot was drawn with gamma = {pilot.gamma:g}, which sets the size in place "
            "of n. Leave n out, or give a fit as the pilot."
        )
    for name in options.model_fields_set.intersection(_RULE):
        if getattr(options, name) != getattr(pilot, name):
            raise UsageError(
                f"A subsample as the pilot brings its own {name}, {getattr(pilot, name)!r}. "
                "Leave that option out, or give a fit as the pilot."
            )


def _for_job(anchor: Anchor, job: Job) -> Anchor:
    earlier, current = anchor.encoding.model.to_json(), job.model.to_json()
    same = all(earlier[key] == current[key] for key in ("factors", "terms", "response", "offset"))
    if not same or anchor.family != job.family:
        raise UsageError(
            f"The pilot is a {anchor.family.name} ({anchor.family.link}) model of "
            f"{earlier['formula']!r} with offset {earlier['offset']}. It must be the model that is "
            "being fitted; otherwise give coefficients."
        )
    return anchor.of_model(job.model)


def _provenance(job: Job, drawn: Drawn) -> dict[str, Any]:
    """How the lake was reached is left out: it does not change the result, and holds secrets."""
    options = job.options
    return {
        "version": __version__,
        "source": job.lake.location,
        "table_version": job.lake.version,
        "partition_keys": job.partition_keys(drawn.rows.schema),
        "files": len(job.lake.files),
        "fingerprint": None if job.lake.in_memory else job.files_fingerprint,
        "seed": options.seed,
        "options": _described(_applied_options(job, drawn), options),
    }


def _applied_options(job: Job, drawn: Drawn) -> dict[str, Any]:
    """The options as the run took them. Given again, they must select the same rows."""
    names = (name for name in SampleOptions.model_fields if name not in AccessOptions.model_fields)
    return {
        **{name: getattr(job.options, name) for name in names},
        **{name: getattr(drawn.pilot, name) for name in _RULE},
        "n": job.options.n if drawn.pilot.gamma is None else None,
        "link": job.family.link,
        "version": job.lake.version,
        "power": job.family.power,
        # JSON's keys are text, and "False" would not name the class 0 as False does.
        "keep_rates": job.external.rates_by_class(drawn.classes),
    }


def _described(value: Any, options: SampleOptions) -> Any:
    """The value as JSON can hold it."""
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if value is None or isinstance(value, bool | int | float):
        return value
    if isinstance(value, str | os.PathLike):
        text = os.fspath(value)
        return redact(text, options.storage_options) if "://" in text else text
    if isinstance(value, list | tuple | range):
        return [_described(item, options) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _described(item, options) for key, item in value.items()}
    if hasattr(value, "iloc"):
        # Coefficients, whose labels say which is which.
        return _described(dict(zip(value.index, value.to_numpy(), strict=True)), options)
    if hasattr(value, "to_numpy") or hasattr(value, "tolist"):
        return _described(
            (value.to_numpy() if hasattr(value, "to_numpy") else value).tolist(), options
        )
    return f"<{getattr(value, '__qualname__', type(value).__name__)}>"
