"""What predicting found doubtful in the rows. It adds up over chunks, and ends as warnings."""

from collections import Counter
from dataclasses import dataclass, field

from linkfit.families.base import Family
from linkfit.progress import warn
from linkfit_scorer.model.model import Model, unmatched_warning
from linkfit_scorer.model.responses import Binary, Regression
from linkfit_scorer.names import quote


@dataclass(frozen=True)
class Findings:
    unseen: Counter[str] = field(default_factory=Counter)  # rows by column
    empty: int = 0  # rows with no value in any of the model's columns
    out_of_range: int = 0
    first_out_of_range: int | None = None  # counted from 1
    invalid: Counter[str] = field(default_factory=Counter)  # rows by expression
    unmatched: Counter[str] = field(default_factory=Counter)  # numbers by column, where the levels are text

    def __add__(self, later: "Findings") -> "Findings":
        return Findings(
            self.unseen + later.unseen,
            self.empty + later.empty,
            self.out_of_range + later.out_of_range,
            self.first_out_of_range or later.first_out_of_range,
            self.invalid + later.invalid,
            self.unmatched + later.unmatched,
        )

    def report(self, model: Model, family: Family, mention_unseen: bool) -> None:
        if self.empty:
            warn(
                f"{self.empty:,} row(s) have no value in any of the model's columns. "
                "Check for a row of units or totals."
            )
        for name in self.unmatched:
            warn(unmatched_warning(name))
        if self.invalid:
            shown = ", ".join(f"{count:,} in {quote(name)}" for name, count in self.invalid.items())
            warn(f"Some rows get no prediction, since a value is invalid, as log(0) or one in no band: {shown}.")
        if self.unseen and mention_unseen:
            shown = ", ".join(f"{count:,} in {quote(name)}" for name, count in self.unseen.items())
            warn(f"Some rows have levels that the model has not seen: {shown}.")
        if self.out_of_range:
            warn(
                f"{self.out_of_range:,} prediction(s) are outside the range of family {quote(family.name)}, "
                f"the first in row {self.first_out_of_range}: {_reason_out_of_range(model)}. "
                f"Do not use them; train with {family.safe_link}, which cannot leave the range."
            )


def _reason_out_of_range(model: Model) -> str:
    assert isinstance(model.response, Regression | Binary)
    link = model.response.link
    if isinstance(model.response, Binary) and link.traits.is_logarithm:
        return "the probability is above 1, and is given as 1"
    if link.traits.needs_positive_eta:
        return f"the linear predictor is negative, where the {link.name} link has no mean"
    return "the share is below 0 or above 1" if model.mean_range.highest == 1 else "the mean is negative"
