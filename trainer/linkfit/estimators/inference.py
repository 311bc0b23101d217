"""What every estimator answers after its fit, and `linkfit.compare`. docs/inference.md has the definitions."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from linkfit.engine.executors.threads import single_threaded_blas
from linkfit.estimators.predictions import by_row
from linkfit.metrics.metrics import data_frame
from linkfit.postestimation import comparison
from linkfit.postestimation.coefficient_limits import coefficient_limits
from linkfit.postestimation.drop1 import drop1
from linkfit.postestimation.influence import influence
from linkfit.postestimation.marginal_effects import marginal_effects
from linkfit.postestimation.marginal_means import WantedMeans, contrasts, marginal_means
from linkfit.postestimation.requirements import required_covariance
from linkfit.postestimation.wald import wald_test
from linkfit.report.terminal import showing_progress
from linkfit.results import tables
from linkfit.results.fixed_part import fixed_part, with_or_without_random
from linkfit.results.record import Record
from linkfit.results.sources import open_rows
from linkfit_scorer.errors import ParameterError

Names = str | Sequence[str] | None


class WithInference(ABC):
    """Where a method takes `options`, they are those of `linkfit.read`, and `client`, `threads` and `memory_limit`."""

    @property
    @abstractmethod
    def record(self) -> Record: ...

    def vcov(self) -> Any:
        """The covariance of the coefficients, without any random effects. It is robust if the errors are."""
        record = fixed_part(self.record)
        required_covariance(record, "vcov")
        labels = tables.coefficient_labels(record)
        return data_frame(dict(zip(labels, tables.coefficient_covariance(record), strict=True)), labels)

    def bic(self) -> float:
        """Schwarz's criterion. It counts the parameters as `aic` does."""
        return comparison.bic(self.record)

    def confint(
        self, level: float = 0.95, method: str = "wald", frame: Any = None, *, names: Names = None, **options: Any
    ) -> Any:
        """Confidence limits of the coefficients, or of those terms and coefficients that `names` lists.

        method="profile" finds where the deviance has risen by the chi-square quantile. It needs the training rows.
        """
        with _reading_rows():
            rows = None if frame is None and not options else open_rows(self.record, frame, options)
            return data_frame(coefficient_limits(self.record, level, method, rows, names))

    def wald_test(self, terms: Any, value: Any = 0.0) -> Any:
        """Test that the coefficients of some terms all equal `value`, or that L b does for a contrast matrix L.

        L has a column for each of `vcov`'s, or is a dict or a frame with columns for just some coefficients.
        """
        return data_frame(wald_test(self.record, terms, value))

    def drop1(self, frame: Any, **options: Any) -> Any:
        """Test each term that no other contains, by fitting the training rows without it."""
        with _reading_rows():
            return data_frame(drop1(self.record, open_rows(self.record, frame, options)))

    def marginal_means(
        self,
        column: str,
        by: Names = None,
        *,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        scale: str = "response",
        offset: bool = True,
    ) -> Any:
        """The mean at each value of a column, with other factors weighted equally and numbers at their means.

        `at` gives any columns values of your own. With `offset=False` the means are rates. `scale` may be "link".
        """
        return data_frame(marginal_means(self.record, WantedMeans(column, by, at, offset), level, scale))

    def contrasts(
        self, column: str, adjust: str = "tukey", *, by: Names = None, at: Mapping[str, Any] | None = None
    ) -> Any:
        """All differences between a column's marginal means, on the link scale. `adjust` may be "holm" or "none"."""
        return data_frame(contrasts(self.record, WantedMeans(column, by, at), adjust))

    def marginal_effects(
        self, frame: Any, *, level: float = 0.95, offset: bool = True, random: bool = True, **options: Any
    ) -> Any:
        """Each raw column's effect on the mean, averaged over the rows: a slope, or a difference between levels."""
        record = with_or_without_random(self.record, random)
        with _reading_rows():
            return data_frame(marginal_effects(record, open_rows(record, frame, options), level, offset))

    def influence(self, frame: Any, **options: Any) -> Any:
        """The leverage, Cook's distance and standardized deviance residual of each training row."""
        with _reading_rows():
            return by_row(influence(self.record, open_rows(self.record, frame, options)), frame)


def compare(*models: WithInference, names: Sequence[str] | None = None) -> Any:
    """Tabulate models of the same rows, and test each against the one before it, as R's anova does."""
    if not all(isinstance(model, WithInference) for model in models):
        raise ParameterError("compare takes the fitted models themselves, as in compare(smaller, larger).")
    return data_frame(comparison.compare([model.record for model in models], names))


@contextmanager
def _reading_rows() -> Iterator[None]:
    with showing_progress(), single_threaded_blas():
        yield
