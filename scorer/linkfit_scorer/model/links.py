"""A model's link, which is either a name that format 1 knows or a recorded formula."""

from dataclasses import dataclass
from functools import cached_property

from linkfit_scorer.model import inverse_links
from linkfit_scorer.model.inverse_links import InverseLink, LinkTraits, RecordedInverse

# With "power", these are the links of format 1. The list never grows, since any other link is recorded.
_NAMED_INVERSES: dict[str, InverseLink] = {
    "identity": inverse_links.Identity(),
    "log": inverse_links.InverseLog(),
    "inverse": inverse_links.InverseReciprocal(),
    "logit": inverse_links.InverseLogit(),
    "probit": inverse_links.InverseProbit(),
    "cloglog": inverse_links.InverseCLogLog(),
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
        return inverse_links.InversePower(self.power) if self.name == "power" else _NAMED_INVERSES[self.name]

    @property
    def traits(self) -> LinkTraits:
        return self.inverse.traits
