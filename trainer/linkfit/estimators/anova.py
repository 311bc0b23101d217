"""`linkfit.ANOVAGLM`"""

from typing import Any

from linkfit.algorithms import anova
from linkfit.estimators.base import Estimator
from linkfit.metrics.metrics import data_frame


class ANOVAGLM(Estimator):
    """An analysis of variance or deviance. The full model predicts and exports like any GLM."""

    algorithm = "anova"
    _fit = staticmethod(anova.train)

    def result(self) -> Any:
        """A row per term, and one for the residuals."""
        return data_frame(self.record.tables["anova"])

    def transformed_columns(self) -> Any:
        """The model matrix of the training rows."""
        return data_frame(self._table("transformed", "save_transformed_framekeys=True"))
