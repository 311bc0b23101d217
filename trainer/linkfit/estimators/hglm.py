"""`linkfit.HGLM`"""

from functools import partial
from typing import Any

import numpy as np

from linkfit.algorithms import hglm
from linkfit.arrays import Array
from linkfit.estimators.glm import GLM
from linkfit.estimators.random_effects import ByLevel, WithRandomEffects, by_level
from linkfit.families.base import ExponentialFamily
from linkfit.results.fixed_part import fixed_part
from linkfit.results.sources import hold, source_for, weight_columns, weights_of
from linkfit_scorer.errors import StateError


class HGLM(WithRandomEffects):
    """A GLM whose intercept and slopes vary by one or more groups. An unseen level of a group adds nothing."""

    algorithm = "hglm"
    _fit = staticmethod(hglm.train)

    def residual_variance(self) -> float:
        """The dispersion. It is 1 for the binomial, Poisson and negative binomial families."""
        return self.record.random[0].residual_variance

    def icc(self, group: str | None = None) -> dict[str, float]:
        """Each random effect's share of the variance: that of all groups, plus the residual's on the link scale."""
        random = self._group(group)
        total = sum(one.covariance.trace() for one in self.record.random) + self._residual_on_link_scale()
        return dict(zip(random.names, (random.covariance.diagonal() / total).tolist(), strict=True))

    def is_singular(self) -> bool:
        """Whether some random effect, or a combination of them, has no variance. The warnings name the term."""
        return self._fact("is_singular")

    def coefs_random_norm(self, group: str | None = None) -> ByLevel:
        """For standardized columns."""
        random = self._group(group)
        effects = random.effects * random.scales
        effects[:, 0] += random.effects @ random.centers
        return by_level(random, effects)

    def coefs_random_names_norm(self, group: str | None = None) -> list[str]:
        return self.coefs_random_names(group)

    def fixed_part(self) -> GLM:
        """The model that `predict(random=False)` uses, to save or publish. It is no mean over the population."""
        return GLM.of(fixed_part(self.record))

    def mean_residual_fixed(self, train: bool = True) -> float:
        """The mean squared error without the groups' effects, on the training or else the validation rows."""
        errors = self._fact("mse_fixed")
        if not train and "valid" not in errors:
            raise StateError("The model has no valid metrics. They come from a validation_frame.")
        return float(errors["train" if train else "valid"])

    def simulate(self, frame: Any, seed: int | None = None) -> Any:
        """A random response for each row, given its groups' effects."""
        generator = np.random.default_rng(self.params.seed if seed is None else seed)
        mean = self.predict(frame).iloc[:, -1].rename(self.record.design.roles.y)
        if self.classes:
            return (
                (mean > generator.random(len(mean)))
                .map(dict(zip((False, True), self.classes, strict=True)))
                .where(mean.notna())
            )
        weights = self._weights(frame) if self.record.weights_are_precisions else np.ones(1)
        mean = mean.where(mean.between(*self._family.mean_bounds))
        with np.errstate(all="ignore"):  # A row of weight 0 has an infinite variance.
            drawn = self._family.draw(generator, mean.fillna(0).to_numpy(), weights, self.dispersion())
        return mean * 0 + drawn  # A row without a possible mean gets no response.

    @property
    def _family(self) -> ExponentialFamily:
        assert isinstance(self.record.family, ExponentialFamily)
        return self.record.family

    def _residual_on_link_scale(self) -> float:
        """Under a logit, probit or cloglog link it is that of the latent variable, and for counts under a log it is 1.

        Otherwise it is dispersion * V(mu) / mu'^2 at the mean response, by the delta method. With precisions, the
        dispersion is that of a row of the mean weight.
        """
        family = self._family
        if family.link.latent_variance:
            return family.link.latent_variance
        dispersion = self.dispersion() / self.record.facts.get("unit_of_weight", 1.0)
        if family.is_least_squares or (family.is_scale_free and not family.has_dispersion):
            return dispersion
        mean = family.link.mean(family.link(np.array(self._fact("mean_response"))))
        return float(dispersion * family.variance(mean) / mean.slope**2)

    def _weights(self, frame: Any) -> Array:
        """Those of the frame's rows, or a single 1 for a model without weights."""
        if self.record.design.roles.weights is None:
            return np.ones(1)
        source = source_for(self.record, frame)
        wanted = weight_columns(self.record)
        chunks = hold(source, wanted, source.executor(len(wanted))).chunks
        return np.nan_to_num(np.concatenate(list(chunks.each(partial(weights_of, self.record)))))
