"""Scoring for linkfit models: the model file, the NumPy scorer, the registry and the scoring service."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from linkfit_scorer.client import ScorerClient
    from linkfit_scorer.errors import LinkfitError, ScoringWarning
    from linkfit_scorer.model.file import load
    from linkfit_scorer.model.model import Model
    from linkfit_scorer.registry import Registry

__version__ = "0.1.0"
__all__ = ["LinkfitError", "Model", "Registry", "ScorerClient", "ScoringWarning", "load"]

# The module of each public name. It is imported on first use, so that importing the package is quick.
_MODULES = {
    "LinkfitError": "errors",
    "Model": "model.model",
    "Registry": "registry",
    "ScorerClient": "client",
    "ScoringWarning": "errors",
    "load": "model.file",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_MODULES[name]}")
    return getattr(module, name)
