"""`linkfit.GAM`"""

from typing import Any

from linkfit.algorithms import gam
from linkfit.estimators.glm import GLM
from linkfit.metrics.metrics import data_frame
from linkfit.results import tables


class GAM(GLM):
    """A generalized additive model. Smoothness is chosen by REML unless `scale` gives it."""

    algorithm = "gam"
    _fit = staticmethod(gam.train)  # type: ignore[assignment]

    def edf(self) -> dict[str, float]:
        """Each smooth's effective degrees of freedom."""
        table = self._table("smooths", "a fit with at least one smooth")
        return dict(zip(table["smooth"], table["edf"], strict=True))

    def smooth_summary(self) -> Any:
        """Each smooth's scale, degrees of freedom, and an approximate test that it is zero."""
        return data_frame(self._table("smooths", "a fit with at least one smooth"))

    def smooth_curve(self, name: str, at: Any = None, *, points: int = 200, level: float = 0.95) -> Any:
        """A smooth's share of the linear predictor with a pointwise band, at given values or over its knots."""
        return data_frame(tables.curve(self.record, name, at, points, level))

    def transformed_columns(self) -> Any:
        """The smooths' basis columns for the training rows."""
        return data_frame(self._table("transformed", "keep_gam_cols=True"))
