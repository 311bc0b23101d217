"""`linkfit.HGLM`"""

from typing import Any

import numpy as np

from linkfit.algorithms import hglm
from linkfit.arrays import Array
from linkfit.data.chunk import ReadAs, as_floats
from linkfit.derived.chunks import ColumnAdder
from linkfit.estimators.base import Estimator
from linkfit.families.base import ExponentialFamily
from linkfit.metrics.metrics import data_frame
from linkfit.results.record import RandomEffects
from linkfit.results.sources import hold, read_as, source_for
from linkfit_scorer.errors import StateError


class HGLM(Estimator):
    """A GLM whose intercept and slopes vary by group. An unseen group gets the population's prediction."""

    algorithm = "hglm"
    _fit = staticmethod(hglm.train)

    def matrix_T(self) -> Any:
        """The covariance of the random effects."""
        random = self._random
        return data_frame(dict(zip(random.names, random.covariance, strict=True)), random.names)

    def residual_variance(self) -> float:
        """1 for the binomial and Poisson families."""
        return self._random.residual_variance

    def icc(self) -> dict[str, float]:
        """Each random effect's share of the variance. A logit's residual variance counts as pi^2 / 3."""
        random = self._random
        residual = self._family.latent_variance or random.residual_variance
        shares = random.covariance.diagonal() / (random.covariance.trace() + residual)
        return dict(zip(random.names, shares.tolist(), strict=True))

    def is_singular(self) -> bool:
        return self._fact("is_singular")

    def coefs_random(self) -> dict[str, dict[str, float]]:
        return self._by_group(self._random.effects)

    def coefs_random_norm(self) -> dict[str, dict[str, float]]:
        """For standardized columns."""
        random = self._random
        effects = random.effects * random.scales
        effects[:, 0] += random.effects @ random.centers
        return self._by_group(effects)

    def coefs_random_variance(self) -> dict[str, dict[str, float]]:
        """The variance of each group's effects, given its rows."""
        return self._by_group(self._random.variances.diagonal(axis1=1, axis2=2))

    def coefs_random_names(self) -> list[str]:
        return list(self._random.names)

    def coefs_random_names_norm(self) -> list[str]:
        return self.coefs_random_names()

    def mean_residual_fixed(self, train: bool = True) -> float:
        """The mean squared error without the groups' effects, on the training or else the validation rows."""
        errors = self._fact("mse_fixed")
        if not train and "valid" not in errors:
            raise StateError("The model has no valid metrics. They come from a validation_frame.")
        return float(errors["train" if train else "valid"])

    def simulate(self, frame: Any, seed: int | None = None) -> Any:
        """A random response for each row, given its group's effects."""
        generator = np.random.default_rng(self.params.seed if seed is None else seed)
        mean = self.predict(frame).iloc[:, -1].rename(self.record.design.roles.y)
        if self.classes:
            return (
                (mean > generator.random(len(mean)))
                .map(dict(zip((False, True), self.classes, strict=True)))
                .where(mean.notna())
            )
        are_frequencies = self._family.has_dispersion and self.actual_params["weights_kind"] == "frequency"
        uses_weights = not are_frequencies and (self._family.has_dispersion or self._family.support.highest == 1)
        weights = self._weights(frame) if uses_weights else np.ones(1)
        drawn = self._family.draw(generator, mean.fillna(0).to_numpy(), weights, self.residual_variance())
        return mean * 0 + drawn  # A row without a prediction gets no response.

    @property
    def _family(self) -> ExponentialFamily:
        assert isinstance(self.record.family, ExponentialFamily)
        return self.record.family

    def _weights(self, frame: Any) -> Array:
        """Those of the frame's rows, or a single 1 for a model without weights."""
        name = self.record.design.roles.weights
        if name is None:
            return np.ones(1)
        source = source_for(self.record, frame)
        derivation = self.record.design.role_derivation.only([name])
        wanted = {column.name: read_as(column) for column in derivation.inputs} or {name: ReadAs("numeric")}
        chunks = hold(source, wanted, source.executor(len(wanted))).chunks.map(ColumnAdder(derivation).refusing_invalid)
        return np.nan_to_num(np.concatenate(list(chunks.each(lambda chunk: as_floats(chunk.columns[name])))))

    @property
    def _random(self) -> RandomEffects:
        assert self.record.random is not None
        return self.record.random

    def _by_group(self, values: Array) -> dict[str, dict[str, float]]:
        random = self._random
        return {
            group: dict(zip(random.names, row, strict=True))
            for group, row in zip(random.group.levels, values.tolist(), strict=True)
        }
