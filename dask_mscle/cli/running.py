"""What `fit`, `sample` and `run` share: check the outputs, do the work, write them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dask_mscle.compiled import log_missing_parts
from dask_mscle.errors import UsageError
from dask_mscle.execution.executors import local_threads
from dask_mscle.execution.sizing import task_rows
from dask_mscle.lake import Lake
from dask_mscle.options import EstimateOptions, FitOptions, SampleOptions
from dask_mscle.progress import log
from dask_mscle.results.fit import Fit
from dask_mscle.results.subsample import Subsample, load_subsample
from dask_mscle.sampling.planning import Job
from dask_mscle.storage.outputs import Location
from dask_mscle.workflow import outstanding, sampled


@dataclass(frozen=True)
class Outputs:
    """URLs by kind: subsample, fit, report."""

    urls: Mapping[str, str]
    storage_options: Mapping[str, Any]

    def check(
        self, lake: Lake | None = None, inputs: tuple[str, ...] = (), probe: bool = True
    ) -> None:
        """Refuse, before any work, outputs that cannot be written or would harm an input."""
        taken = {Location(url, self.storage_options).identity: "an input" for url in inputs}
        for kind, url in self.urls.items():
            location = Location(url, self.storage_options)
            if location.identity in taken:
                raise UsageError(
                    f"The {kind} {location} would overwrite {taken[location.identity]}. "
                    "Choose another path."
                )
            if lake is not None and lake.would_read(url):
                raise UsageError(
                    f"The {kind} {location} would overwrite the source, or be read as part of it "
                    "next time. Write it outside the source."
                )
            taken[location.identity] = f"the {kind}"
        for url in self.urls.values() if probe else ():
            Location(url, self.storage_options).check_writable()

    def write(self, result: Subsample | Fit) -> None:
        kind = "fit" if isinstance(result, Fit) else "subsample"
        if kind in self.urls:
            result.save(self.urls[kind], self.storage_options)
            log.info("wrote %s", Location(self.urls[kind], self.storage_options))
        if isinstance(result, Fit):
            self.write_report(result)

    def write_report(self, fit: Fit) -> None:
        if "report" in self.urls:
            from dask_mscle.results.report import render_report

            location = Location(self.urls["report"], self.storage_options)
            location.write(render_report(fit._content.overview()).encode())
            log.info("wrote %s", location)


def run_job(
    source: Any, options: SampleOptions, outputs: Outputs, inputs: tuple[str, ...] = ()
) -> Subsample | Fit:
    """With `FitOptions`, fit too. The subsample is saved first, so a failed fit loses no scan."""
    job = Job.open(source, options)
    outputs.check(job.lake, _inputs(options, inputs))
    log_missing_parts()
    with sampled(job) as run:
        outputs.write(run.sample)
        if not isinstance(options, FitOptions):
            return run.sample
        fit = run.fit(options)
    outputs.write(fit)
    return fit


def _inputs(options: SampleOptions, others: tuple[str, ...]) -> tuple[str, ...]:
    return (*others, options.pilot) if isinstance(options.pilot, str) else others


def fit_saved(path: str, options: EstimateOptions, outputs: Outputs) -> Fit:
    sample = load_subsample(path, outputs.storage_options)
    outputs.check(inputs=(path,))
    fit = sample._fit(options)
    outputs.write(fit)
    return fit


def dry_run(
    source: Any, options: SampleOptions, outputs: Outputs, inputs: tuple[str, ...]
) -> dict[str, int]:
    """What a run would read, from the footers and any stored state."""
    job = Job.open(source, options)
    outputs.check(job.lake, _inputs(options, inputs), probe=False)
    work = outstanding(job)
    rows = task_rows(options, work.pieces, local_threads(options))
    return {
        "files": len({piece.file.name for piece in work.pieces}),
        "rows": sum(piece.rows or 0 for piece in work.pieces),
        "bytes": sum(piece.bytes for piece in work.pieces),
        "tasks": len(work.plan.splits(work.pieces, rows)),
        "pruned_rows": sum(piece.rows or 0 for piece in work.pruned),
    }
