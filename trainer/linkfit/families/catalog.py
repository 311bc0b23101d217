"""Families by name."""

from linkfit.families.base import Family
from linkfit.families.binomial import Binomial, BinomialShares, FractionalBinomial, QuasiBinomial
from linkfit.families.classes import Multinomial, Ordinal
from linkfit.families.continuous import Gamma, Gaussian
from linkfit.families.counts import NegativeBinomial, Poisson
from linkfit.families.links import power_link
from linkfit.families.tweedie import Tweedie
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import listing, quote

_KINDS: tuple[type[Family], ...] = (
    Gaussian, Binomial, QuasiBinomial, FractionalBinomial, Poisson, NegativeBinomial, Gamma, Tweedie,
    Multinomial, Ordinal,
)  # fmt: skip
FAMILIES = {kind.name: kind for kind in _KINDS}


def link_name(family: str, link: str) -> str:
    """The link's name, with the default filled in."""
    links = FAMILIES[family].links
    if link == "family_default":
        return next(iter(links))
    if link not in links:
        raise ParameterError(f"Family {quote(family)} has no link {quote(link)}. Its links are {listing(links)}.")
    return link


def make_family(
    name: str, link: str, *, classes: int, theta: float, variance_power: float, link_power: float
) -> Family:
    function = FAMILIES[name].links[link_name(name, link)]
    if name == BinomialShares.name and not classes:
        return BinomialShares(function)  # type: ignore[arg-type]
    arguments = {
        "tweedie": (power_link(link_power), variance_power),
        "negativebinomial": (function, theta),
        "multinomial": (classes,),
        "ordinal": (function, classes),
    }
    return FAMILIES[name](*arguments.get(name, (function,)))
