"""Families by name."""

from collections.abc import Mapping
from typing import Any

from linkfit.families.base import Family, Shape
from linkfit.families.binomial import Binomial, FractionalBinomial, QuasiBinomial
from linkfit.families.classes import Multinomial, Ordinal
from linkfit.families.continuous import Gamma, Gaussian, InverseGaussian
from linkfit.families.counts import NegativeBinomial, Poisson, QuasiPoisson
from linkfit.families.tweedie import Tweedie
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import listing, quote

_KINDS: tuple[type[Family], ...] = (
    Gaussian, Binomial, QuasiBinomial, FractionalBinomial, Poisson, QuasiPoisson, NegativeBinomial, Gamma,
    InverseGaussian, Tweedie, Multinomial, Ordinal,
)  # fmt: skip
FAMILIES = {kind.name: kind for kind in _KINDS}
MIXED_FAMILY_NAMES = tuple(kind.name for kind in _KINDS if kind.has_mixed_model)
LINK_NAMES = tuple(dict.fromkeys(name for kind in _KINDS for name in kind.links))


def link_name(family: str, link: str) -> str:
    """The link's name, with the default filled in."""
    links = FAMILIES[family].links
    if link == "family_default":
        return next(iter(links))
    if link not in links:
        raise ParameterError(f"Family {quote(family)} has no link {quote(link)}. Its links are {listing(links)}.")
    return link


def automatic_family(classes: int) -> type[Family]:
    """For a response with so many classes, or with none."""
    if not classes:
        return Gaussian
    return Binomial if classes <= 2 else Multinomial


def shape_of(settings: Mapping[str, Any]) -> Shape:
    return Shape(*(settings[name] for name in Shape._fields))


def make_family(settings: Mapping[str, Any], classes: int) -> Family:
    """`settings` holds the parameters `family` and `link`, and those of `Shape`."""
    kind = FAMILIES[settings["family"]]
    return kind.of(kind.links[link_name(kind.name, settings["link"])], shape_of(settings), classes)
