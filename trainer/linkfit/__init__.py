"""Generalized linear models and their relatives. Names load on first use, so importing the package is instant."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from linkfit.progress import FitWarning
from linkfit_scorer import __version__
from linkfit_scorer.errors import DataError, LinkfitError, ModelFileError, ParameterError, UnsupportedError

if TYPE_CHECKING:
    from linkfit.data.read import read
    from linkfit.estimators.anova import ANOVAGLM
    from linkfit.estimators.catalog import load
    from linkfit.estimators.fit import fit
    from linkfit.estimators.gam import GAM
    from linkfit.estimators.glm import GLM
    from linkfit.estimators.grid import GridSearch
    from linkfit.estimators.hglm import HGLM
    from linkfit.estimators.inference import compare
    from linkfit.estimators.rating import combine, double_lift
    from linkfit.service.client import Client
    from linkfit_scorer.client import ScorerClient
    from linkfit_scorer.registry import Registry

__all__ = [
    "ANOVAGLM", "GAM", "GLM", "HGLM", "Client", "DataError", "FitWarning", "GridSearch", "LinkfitError",
    "ModelFileError", "ParameterError", "Registry", "ScorerClient", "UnsupportedError", "__version__", "combine",
    "compare", "double_lift", "fit", "load", "read",
]  # fmt: skip

_HOMES = {
    "ANOVAGLM": "linkfit.estimators.anova",
    "Client": "linkfit.service.client",
    "GAM": "linkfit.estimators.gam",
    "GLM": "linkfit.estimators.glm",
    "GridSearch": "linkfit.estimators.grid",
    "HGLM": "linkfit.estimators.hglm",
    "Registry": "linkfit_scorer.registry",
    "ScorerClient": "linkfit_scorer.client",
    "combine": "linkfit.estimators.rating",
    "double_lift": "linkfit.estimators.rating",
    "compare": "linkfit.estimators.inference",
    "fit": "linkfit.estimators.fit",
    "load": "linkfit.estimators.catalog",
    "read": "linkfit.data.read",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
