"""Link functions, with the derivatives that fitting needs."""

from linkfit.families.links.base import Link, Mean
from linkfit.families.links.powers import Identity, Inverse, Log, Power, exponent_of, power_link
from linkfit.families.links.probabilities import CLogLog, Logit, Probit

__all__ = [
    "CLogLog", "Identity", "Inverse", "Link", "Log", "Logit", "Mean", "Power", "Probit", "exponent_of", "power_link",
]  # fmt: skip
