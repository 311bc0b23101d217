"""What a fit ends in."""

from typing import NamedTuple

from linkfit.fitting.objective import Objective
from linkfit.fitting.plan import Plan
from linkfit.results.record import Record


class Fitted(NamedTuple):
    """Only the record is kept. The objective and the plan serve for further fits to the same rows."""

    record: Record
    objective: Objective
    plan: Plan
