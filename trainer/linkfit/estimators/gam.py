"""`linkfit.GAM`"""

from typing import Any

from linkfit.algorithms import gam
from linkfit.data.options import ReadOptions
from linkfit.estimators.glm import GLM
from linkfit.estimators.random_effects import WithRandomEffects
from linkfit.metrics.metrics import data_frame
from linkfit.results.basis_check import basis_check
from linkfit.results.curves import CURVE_POINTS, Curves, find_smooths
from linkfit.results.fixed_part import fixed_part
from linkfit.results.sources import source_for


class GAM(GLM, WithRandomEffects):
    """A generalized additive model, perhaps with random effects. Smoothness is chosen unless `scale` gives it."""

    algorithm = "gam"
    _fit = staticmethod(gam.train)  # type: ignore[assignment]

    def edf(self) -> dict[str, float]:
        """Each smooth's effective degrees of freedom."""
        table = self._table("smooths", "a fit with at least one smooth")
        return dict(zip(table["smooth"], table["edf"], strict=True))

    def smooth_summary(self) -> Any:
        """Each smooth's scale, degrees of freedom, and an approximate test that it is zero."""
        return data_frame(self._table("smooths", "a fit with at least one smooth"))

    def smooth_curve(
        self, name: str, at: Any = None, *, points: int = CURVE_POINTS, level: float = 0.95, scale: str = "link"
    ) -> Any:
        """A smooth with a pointwise band, at given values or over its knots. A term with `by` gives all its levels.

        `points` is the length of a curve. A surface has 1,600 in all, unless `at` gives others.

        On the link scale it is a share of the linear predictor. With scale="response" it is the mean, with the other
        terms at their baseline.
        """
        return data_frame(Curves.of(self.record, level, scale).table(find_smooths(self.record, name), at, points))

    def basis_check(self, frame: Any, **options: Any) -> Any:
        """Whether each smooth has knots enough, from what it leaves in the residuals of the training rows."""
        return data_frame(basis_check(self.record, source_for(self.record, frame, ReadOptions.of(options))))

    def fixed_part(self) -> "GAM":
        """The model that `predict(random=False)` uses, to save or publish. It is no mean over the population."""
        return GAM.of(fixed_part(self.record))

    def transformed_columns(self) -> Any:
        """The smooths' basis columns for the training rows."""
        return data_frame(self._table("transformed", "keep_gam_cols=True"))
