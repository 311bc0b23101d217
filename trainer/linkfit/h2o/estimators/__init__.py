"""H2O's import paths for the estimators."""

import sys
from typing import Any

from linkfit.h2o.models import (
    H2OANOVAGLMEstimator,
    H2OGeneralizedAdditiveEstimator,
    H2OGeneralizedLinearEstimator,
    H2OHGLMEstimator,
)
from linkfit.h2o.unsupported import unsupported

__all__ = [
    "H2OANOVAGLMEstimator",
    "H2OGeneralizedAdditiveEstimator",
    "H2OGeneralizedLinearEstimator",
    "H2OHGLMEstimator",
]

# H2O has a module per algorithm, such as h2o.estimators.glm. This one stands for them all.
glm = gam = anovaglm = hglm = sys.modules[__name__]
sys.modules.update({f"{__name__}.{name}": glm for name in ("glm", "gam", "anovaglm", "hglm")})


def __getattr__(name: str) -> Any:
    raise unsupported("h2o.estimators", name, "It has GLM, GAM, ANOVA GLM and HGLM.")
