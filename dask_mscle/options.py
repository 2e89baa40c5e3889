"""The one definition of every option: keyword argument, flag and job-file key alike.

The command's help is built from this module, so it must import nothing heavy.
"""

from __future__ import annotations

import numbers
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from dask_mscle.errors import UsageError, did_you_mean


def _python_value(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.item() if hasattr(value, "item") and not getattr(value, "ndim", 0) else value


def _whole(value: Any) -> Any:
    """Accept 1e5 and "100_000" for a count, but not true."""
    if isinstance(value, bool):
        raise ValueError("should be a whole number")
    if isinstance(value, str) and "e" in value.lower():
        try:
            return float(value)
        except ValueError:
            return value
    return int(value) if isinstance(value, numbers.Integral) else value


def _sequence(value: Any) -> Any:
    items = value if hasattr(value, "__iter__") and not isinstance(value, str) else [value]
    return tuple(_python_value(item) for item in items)


def _plain_keys(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    return {_python_value(key): _python_value(item) for key, item in value.items()}


def _canonical(word: str) -> str:
    """The one spelling of a choice, which users may give in any case and with `_` for `-`."""
    return word.lower().replace("_", "-")


Whole = Annotated[int, BeforeValidator(_whole)]
Label = Annotated[str | bool | int | float, BeforeValidator(_python_value)]
PathText = Annotated[str, BeforeValidator(_python_value)]
Names = Annotated[tuple[str, ...], BeforeValidator(_sequence)]
Labels = Annotated[tuple[Label, ...], BeforeValidator(_sequence)]
Rates = Annotated[dict[Label, float | str], BeforeValidator(_plain_keys)]

Design = Literal["auto", "l-optimal", "a-optimal", "lcc", "lus", "mspe", "case-control", "uniform"]
Estimator = Literal["mscle", "refined", "exact", "ipw", "naive"]
# Of options that also take other text, such as an address, whose case matters.
_WORDS = {"scheduler": ("threads", "processes", "sync")}


def _option(default: Any, section: str, text: str, form: str = "", **limits: Any) -> Any:
    """`section` is its table in a job file; `form` is how a flag takes it, if not as one value."""
    extra: dict[str, Any] = {"section": section, "form": form}
    return Field(default, description=text, json_schema_extra=extra, **limits)


class _Group(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _respelled(cls, given: dict[str, Any]) -> dict[str, Any]:
        def respelled(name: str, value: Any) -> Any:
            if not isinstance(value, str) or name not in cls.model_fields:
                return value
            kind, word = cls.model_fields[name].annotation, _canonical(value)
            choices = get_args(kind) if get_origin(kind) is Literal else _WORDS.get(name, ())
            return word if word in choices or name in ("family", "link") else value

        return {name: respelled(name, value) for name, value in given.items()}


class AccessOptions(_Group):
    """How a source is reached and who reads it."""

    storage_options: dict[str, Any] = _option(
        {}, "source", "fsspec options for every URL, such as endpoint_url.", "pairs", repr=False
    )
    scheduler: Any = _option(
        None,
        "cluster",
        "threads, processes, sync, or a Dask scheduler's address or file. Default: the active "
        "distributed.Client, else threads.",
    )
    threads: Whole | None = _option(
        None, "cluster", "Threads or processes on this machine. Default: one per core.", ge=1
    )
    timeout: float = _option(
        60, "cluster", "Seconds to wait for a scheduler, or with no worker.", gt=0
    )
    task_rows: Whole | None = _option(None, "cluster", "Rows per task. Default: by size.", ge=1)
    batch_rows: Whole | None = _option(
        None, "cluster", "Rows decoded at a time. Default: by the number of columns.", ge=1
    )
    progress: bool = _option(True, "cluster", "Show a progress bar on a terminal.", "switch")


# A state knows these in their parsed form, or they change nothing that it holds.
_NOT_STATE_SETTINGS = {
    *("formula", "family", "link", "power", "offset", "filter", "keep_rates"),
    *("weights", "frequency", "trials", "groups"),
    *("pilot", "pilot_probabilities", "pilot_norm", "pilot_columns"),
    *("skip_damaged", "version", "catalog", "missing_columns", "state", "memory_limit"),
}
# The names of existing state folders were made from these, even where they were not set.
_FIRST_STATE_SETTINGS = {"baseline", "event", "classes", "n", "seed", "design", "uniform_share"}
_FIRST_STATE_SETTINGS |= {"gamma", "pilot_size", "keep"}


class TableOptions(_Group):
    """Which state of a source is read."""

    version: Whole | None = _option(
        None, "source", "A Delta version or an Iceberg snapshot id. Default: the latest.", ge=0
    )
    catalog: str | None = _option(
        None, "source", "The Iceberg catalog in which the source, as 'namespace.table', is found."
    )
    missing_columns: Literal["error", "null"] = _option(
        "error", "source", "For a column that some files lack: error, or read it there as null."
    )


class SampleOptions(TableOptions, AccessOptions):
    """Everything that decides a subsample."""

    formula: str = _option(..., "model", "The model, as in 'y ~ x + C(group) + np.log(z)'.")
    family: str = _option(
        ...,
        "model",
        "binomial, multinomial, poisson, quasi-poisson, negative-binomial, gaussian, gamma or "
        "tweedie.",
    )
    link: str | None = _option(
        None,
        "model",
        "For binomial: logit (default), probit, cloglog or log. For gaussian: identity or log.",
    )
    power: float | None = _option(
        None,
        "model",
        "For tweedie: the variance's power of the mean, 1 to 3. Default: 1.5.",
        ge=1,
        le=3,
    )
    offset: str | None = _option(
        None, "model", "An expression added to the linear predictor, as in 'np.log(exposure)'."
    )
    weights: str | None = _option(
        None, "model", "An expression for each row's prior weight, such as its exposure."
    )
    frequency: str | None = _option(
        None, "model", "An expression for the number of identical rows that each stands for."
    )
    trials: str | None = _option(
        None, "model", "For binomial: an expression for the trials; the response is the successes."
    )
    groups: str | None = _option(None, "model", "A column to cluster the standard errors by.")
    baseline: Label | None = _option(
        None, "model", "The class that others are compared with. Default: the first."
    )
    event: Label | None = _option(
        None, "model", "The value of a binary response that is modelled. Default: the second."
    )
    classes: Labels = _option(
        (), "model", "Every class of the response, in order. Default: as found, sorted.", "list"
    )
    filter: str | None = _option(
        None, "source", "Use only rows that pass, as in \"year >= 2020 and kind in ('a', 'b')\"."
    )
    skip_damaged: bool = _option(
        False, "source", "Leave out damaged files whole, and list them in the result.", "switch"
    )
    keep_rates: Rates = _option(
        {},
        "source",
        "For a source that is itself a sample: each class's keep rate, a number or a column.",
        "pairs",
    )
    n: Whole = _option(100_000, "sampling", "The expected number of rows in the subsample.", ge=1)
    seed: Whole = _option(0, "sampling", "The same inputs and seed select the same rows.", ge=0)
    design: Design = _option("auto", "sampling", "How keep probabilities follow from the pilot.")
    uniform_share: float | None = _option(
        None,
        "sampling",
        "The part of the probability that all rows share equally. Default: 0.1; 0 with gamma.",
        ge=0,
        le=1,
    )
    gamma: float | None = _option(
        None, "sampling", "For the lus design, in place of n: keep at most 1/gamma of rows.", ge=1
    )
    pilot: Any = _option(
        None,
        "sampling",
        "An earlier fit or subsample, its path, or coefficients by term or in order.",
    )
    pilot_size: Whole | None = _option(
        None, "sampling", "Rows for the pilot fit. Default: grows with n and the model.", ge=10
    )
    pilot_probabilities: Any = _option(
        None,
        "sampling",
        "Any model's class probabilities: a column per class (for two classes, the event's is "
        "enough), or in Python a function of a DataFrame.",
        "list",
    )
    pilot_norm: Any = _option(
        None, "sampling", "h(x), which multiplies each row's score: a column or a function."
    )
    pilot_columns: Names = _option(
        (), "sampling", "Columns given to those functions. Default: the predictors.", "python"
    )
    keep: Names = _option((), "sampling", "A further column to carry into the subsample.", "list")
    state: PathText | None = _option(
        None, "sampling", "A folder for the pilot and scan results, to resume and add new files."
    )
    memory_limit: str | Whole | None = _option(
        None, "cluster", "Refuse an n that needs more, as in '4GB'. Default: this machine's."
    )

    def state_settings(self) -> dict[str, Any]:
        """The options that a stored state must have been made with. A new option is one of them."""
        names = {*SampleOptions.model_fields} - {*AccessOptions.model_fields} - _NOT_STATE_SETTINGS
        given = self.model_dump(include=names, exclude_defaults=True)
        return self.model_dump(include=_FIRST_STATE_SETTINGS) | given

    @model_validator(mode="after")
    def _consistent(self) -> SampleOptions:
        if self.gamma is not None and self.design != "lus":
            raise ValueError(f"gamma goes with design 'lus', not {self.design!r}")
        if self.gamma is not None and "n" in self.model_fields_set:
            raise ValueError("Give n or gamma, not both")
        for name in ("filter", "offset", "state", "weights", "frequency", "trials", "groups"):
            if (text := getattr(self, name)) is not None and not text.strip():
                raise ValueError(f"The option {name} is empty. Give it a value, or leave it out")
        if self.state and (callable(self.pilot_probabilities) or callable(self.pilot_norm)):
            raise ValueError(
                "state cannot tell whether a pilot function has changed. Write its predictions "
                "to columns and name those"
            )
        return self


class EstimateOptions(_Group):
    """How a subsample is fitted."""

    estimator: Estimator = _option(
        "mscle",
        "model",
        "mscle (or refined, for a model that has no MSCLE); refined, which is near the full-data "
        "fit; exact, which reads on until it has that; ipw; naive (biased).",
    )
    covariance: Literal["sandwich", "model"] = _option(
        "sandwich",
        "model",
        "sandwich (clustered, with groups), or model for the inverse information.",
    )
    collinear: Literal["error", "drop"] = _option(
        "error", "model", "error, or drop for no estimate of the later of collinear columns."
    )
    penalty: float = _option(
        0.0, "model", "The strength of a ridge, lasso or elastic net, as glum's alpha.", ge=0
    )
    l1_ratio: float = _option(0.0, "model", "The lasso's part of the penalty.", ge=0, le=1)
    max_iterations: Whole = _option(100, "model", "The most Fisher scoring steps.", ge=1)

    @model_validator(mode="after")
    def _ratio_needs_penalty(self) -> EstimateOptions:
        if self.l1_ratio and "penalty" not in self.model_fields_set:
            raise ValueError("l1_ratio needs a penalty, such as penalty=0.01")
        return self


class FitOptions(SampleOptions, EstimateOptions):
    """Everything that decides a fit from a source."""

    passes: Whole = _option(
        1, "model", "Reads of the lake; each further one brings refined closer.", ge=1, le=20
    )

    @model_validator(mode="after")
    def _passes_need_refined(self) -> FitOptions:
        if self.passes > 1 and self.estimator != "refined":
            raise ValueError("passes above 1 go with estimator 'refined', so give that too")
        if self.groups is not None and self.covariance == "model":
            raise ValueError("groups gives a clustered sandwich, so leave covariance 'model' out")
        return self


class PredictOptions(_Group):
    """What a prediction gives."""

    scale: Literal["mean", "link"] = _option("mean", "predict", "mean, or link for the predictor.")
    interval: float | None = _option(
        None, "predict", "Add confidence limits at this level, such as 0.95.", gt=0, lt=1
    )
    unseen: Literal["error", "missing", "reference"] = _option(
        "error",
        "predict",
        "For a level that the fit has no coefficient for: error; missing, for no prediction; "
        "or reference, to use the reference level.",
    )


# What other packages call our options, which are in braces.
_OTHERS_NAMES = {
    "exposure": "Give its log as the offset, as in {offset}='np.log(exposure)'; or, for a response "
    "that is a rate, give it as {weights}.",
    **dict.fromkeys(
        ("sample_weight", "var_weights", "weight"), "Use {weights}, with a column's name."
    ),
    "freq_weights": "Use {frequency}, with a column's name.",
    "cov_type": "Use {covariance}, 'sandwich' (HC0) or 'model'; for clustered errors, use "
    "{groups}.",
    **dict.fromkeys(("cov_kwds", "cluster", "clusters"), "Use {groups}, with a column's name."),
    **dict.fromkeys(("alpha", "reg_param"), "Use {penalty}, with {l1_ratio}."),
    "l1_wt": "Use {l1_ratio}.",
    "var_power": "Use {power}.",
}
_BRACED = re.compile(r"\{(\w+)\}")


def our_name(name: str) -> str | None:
    """The option that takes the place of another package's, if there is one."""
    found = _BRACED.search(_OTHERS_NAMES.get(name.lower(), ""))
    return found[1] if found else None


def nearest_option(name: str, names: Iterable[str], spell: Callable[[str], str] = str) -> str:
    """A sentence, with a leading space, on what may have been meant by a name that is no option."""
    if advice := _OTHERS_NAMES.get(name.lower()):
        return " " + _BRACED.sub(lambda found: spell(found[1]), advice)
    return did_you_mean(spell(name), map(spell, names))


def validated(group: type[_Group], given: Mapping[str, Any]) -> Any:
    """Build a group of options; None stands for the default."""
    fields = group.model_fields
    for name in given:
        if name not in fields:
            raise UsageError(f"There is no option {name!r} here.{nearest_option(name, fields)}")
    try:
        return group(**{name: value for name, value in given.items() if value is not None})
    except ValidationError as error:
        raise UsageError(_explain(error.errors()[0], fields)) from None


def _explain(problem: Mapping[str, Any], fields: Mapping[str, Any]) -> str:
    reason = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if not problem["loc"]:
        return f"{reason}."
    name, value = problem["loc"][0], problem["input"]
    if problem["type"] == "missing":
        return f"The option {name} is required: {fields[name].description}"
    choices = getattr(fields[name].annotation, "__args__", ())
    hint = did_you_mean(str(value), choices) if problem["type"] == "literal_error" else ""
    received = f"; got {value!r}" if fields[name].repr else ""
    return f"The option {name} {reason}{received}.{hint}"
