"""A model's link, which is either a name that format 1 knows or a recorded formula."""

from dataclasses import dataclass
from functools import cached_property

from linkfit_scorer.expressions.guards import FLOAT64
from linkfit_scorer.model import inverse_links
from linkfit_scorer.model.inverse_links import InverseLink, LinkTraits, RecordedInverse

TINY = FLOAT64.tiny

# With "power", these are the links of format 1. The list never grows, since any other link is recorded.
_NAMED_INVERSES: dict[str, InverseLink] = {
    "identity": inverse_links.Identity(),
    "log": inverse_links.Exponential(),
    "inverse": inverse_links.Reciprocal(),
    "logit": inverse_links.Logistic(),
    "probit": inverse_links.Normal(),
    "cloglog": inverse_links.Gumbel(),
}


@dataclass(frozen=True)
class Link:
    name: str
    power: float = 1.0  # of the "power" link
    recorded: RecordedInverse | None = None  # With it, the name is only a label.

    @cached_property
    def inverse(self) -> InverseLink:
        if self.recorded is not None:
            return self.recorded
        return inverse_links.Root(self.power) if self.name == "power" else _NAMED_INVERSES[self.name]

    @property
    def traits(self) -> LinkTraits:
        return self.inverse.traits
