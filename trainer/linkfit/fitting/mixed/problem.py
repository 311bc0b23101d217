"""What the fit of a mixed model starts from."""

from dataclasses import dataclass, replace

import numpy as np

from linkfit.families.base import ExponentialFamily
from linkfit.fitting.objective import Objective
from linkfit.linalg.grouped import GroupPattern
from linkfit.parameters import HGLMParams
from linkfit.solvers.mixed.rows import MixedRows
from linkfit.solvers.stopping import Fit
from linkfit.terms.random import RandomDesign


@dataclass(frozen=True, eq=False)
class MixedProblem:
    params: HGLMParams
    objective: Objective  # of the fixed effects alone
    glm_fit: Fit  # which minimizes that
    random: RandomDesign
    pattern: GroupPattern

    @property
    def family(self) -> ExponentialFamily:
        assert isinstance(self.objective.family, ExponentialFamily)
        return self.objective.family

    @property
    def has_precisions(self) -> bool:
        """Whether a weight divides its row's dispersion. Otherwise it counts repeats of that row."""
        return self.params.weights_kind == "precision" and self.family.has_dispersion

    @property
    def observations(self) -> float:
        data = self.objective.data
        return data.count if self.has_precisions else data.weight

    @property
    def unit_of_weight(self) -> float:
        """The weight that counts as one observation."""
        return self.objective.data.weight / self.observations

    @property
    def rough_dispersion(self) -> float:
        """The one that was given, or else that of the fit without groups."""
        if not self.family.has_dispersion:
            return 1.0
        return self.params.tau_e_var_init or self.objective.deviance(self.glm_fit.point) / self.observations or 1.0

    @property
    def eta_unit(self) -> float:
        """A moderate change of eta. Under a power link, that depends on the response's unit."""
        if self.family.is_scale_free:
            return 1.0
        with np.errstate(all="ignore"):
            typical = abs(float(self.family.link(np.array(self.objective.null.mean))))
        return typical if 0 < typical < np.inf else 1.0

    def rows(self, divisor: float) -> MixedRows:
        """Return the rows with every weight divided by `divisor`."""
        return MixedRows(replace(self.objective.loss.plain_sum(), multiplier=1 / divisor), self.pattern)
