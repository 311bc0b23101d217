"""Estimators by the name of their algorithm, and from model files."""

from typing import Any

from linkfit.estimators.anova import ANOVAGLM
from linkfit.estimators.base import Estimator
from linkfit.estimators.gam import GAM
from linkfit.estimators.glm import GLM
from linkfit.estimators.hglm import HGLM
from linkfit.estimators.rating import Assembled, Combined, Scorecard
from linkfit.estimators.scoring import PathLike
from linkfit.results import storage
from linkfit.results.record import Record
from linkfit_scorer.model.file import read_bytes
from linkfit_scorer.names import quote

ESTIMATORS: dict[str, type[Estimator]] = {"glm": GLM, "gam": GAM, "anova": ANOVAGLM, "hglm": HGLM}
_ASSEMBLED: dict[str, type[Assembled]] = {kind.algorithm: kind for kind in (Combined, Scorecard)}


def model_of(record: Record) -> Any:
    return (_ASSEMBLED if record.parts else ESTIMATORS)[record.algorithm].of(record)


def from_bytes(data: bytes, what: str = "The model") -> Any:
    return model_of(storage.from_bytes(data, what))


def load(path: PathLike) -> Any:
    """A saved GLM, GAM, ANOVAGLM, HGLM, combined model or scorecard, with every accessor."""
    return from_bytes(read_bytes(path), quote(path))
