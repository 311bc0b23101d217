"""Standard errors, limits and tests of any estimates, from their gradients by the solver's vector."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from linkfit.arrays import Array, Vector
from linkfit.inference.standard_errors import Inference
from linkfit.results.tables import critical_values
from linkfit.solvers.mixed.satterthwaite import degrees_of_freedom


@dataclass(frozen=True, eq=False)
class Estimates:
    values: Vector
    gradients: Array  # (estimates, solver's vector)
    inference: Inference | None  # Without a covariance, all but the values is NaN.

    @cached_property
    def std_errors(self) -> Vector:
        if self.inference is None or self.inference.covariance is None:
            return np.full(len(self.values), np.nan)
        variances = (self.gradients @ self.inference.covariance * self.gradients).sum(axis=1)
        return np.where(np.isnan(self.values), np.nan, np.sqrt(np.maximum(variances, 0.0)))

    @cached_property
    def df(self) -> Vector:
        return denominator_df(self.inference, self.gradients)

    @property
    @np.errstate(invalid="ignore", divide="ignore")
    def statistics(self) -> Vector:
        return self.values / self.std_errors

    @property
    def p_values(self) -> Vector:
        return 2 * special.stdtr(self.df, -abs(self.statistics))

    def margins(self, level: float) -> Vector:
        """The half-widths of the confidence intervals."""
        return critical_values(self.df, level) * self.std_errors


def denominator_df(inference: Inference | None, combinations: Array) -> Vector:
    """Return the degrees of freedom of each combination's variance, which are infinite for a z test."""
    if inference is None or inference.covariance is None:
        return np.full(len(combinations), np.inf)
    if inference.covariance_errors is not None:
        return degrees_of_freedom(combinations, inference.covariance, inference.covariance_errors)
    if inference.coefficient_df is not None:  # The errors were too large to keep, so this errs on the safe side.
        return np.full(len(combinations), np.nanmin(inference.coefficient_df))
    return np.full(len(combinations), np.inf if inference.degrees_of_freedom is None else inference.degrees_of_freedom)
