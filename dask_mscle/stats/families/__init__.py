"""The registry of families."""

from __future__ import annotations

from ...errors import UsageError, did_you_mean, listing
from .base import ClassFamily, Derivatives, Family
from .binomial import Binomial
from .gamma import Gamma
from .gaussian import Gaussian
from .multinomial import Multinomial
from .negative_binomial import NegativeBinomial
from .poisson import Poisson
from .scalar import KeepRule, ScalarFamily

__all__ = ["ClassFamily", "Derivatives", "Family", "KeepRule", "ScalarFamily", "get_family"]

_REGISTRY: tuple[type[Family], ...] = (
    Binomial,
    Multinomial,
    Poisson,
    Gaussian,
    Gamma,
    NegativeBinomial,
)
FAMILIES = {family.name: family for family in _REGISTRY}


def get_family(name: str, link: str | None = None) -> Family:
    """Resolve the names that users give."""
    if name not in FAMILIES:
        hint = did_you_mean(name, FAMILIES)
        raise UsageError(f"family must be one of {listing(FAMILIES, 20)}; got {name!r}.{hint}")
    family = FAMILIES[name]
    if link is not None and link not in family.links:
        raise UsageError(f"The {name} family takes link {listing(family.links)}; got {link!r}.")
    return family(link or family.links[0])
