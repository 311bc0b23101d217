"""Estimators by the name of their algorithm, and from model files."""

from typing import Any

from linkfit.estimators.anova import ANOVAGLM
from linkfit.estimators.base import Estimator, PathLike
from linkfit.estimators.gam import GAM
from linkfit.estimators.glm import GLM
from linkfit.estimators.hglm import HGLM
from linkfit.results import storage
from linkfit_scorer.model.file import read_bytes
from linkfit_scorer.names import quote

ESTIMATORS: dict[str, type[Estimator]] = {"glm": GLM, "gam": GAM, "anova": ANOVAGLM, "hglm": HGLM}


def from_bytes(data: bytes, what: str = "The model") -> Estimator:
    record = storage.from_bytes(data, what)
    return ESTIMATORS[record.algorithm].of(record)


def load(path: PathLike) -> Any:
    """A saved GLM, GAM, ANOVAGLM or HGLM, with every accessor."""
    return from_bytes(read_bytes(path), quote(path))
