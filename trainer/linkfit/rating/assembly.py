"""The record of a model that was made from fitted ones."""

from typing import Any

from linkfit.results.record import Record
from linkfit_scorer.model.model import Model


def assembled(model: Model, parts: list[Record], **settings: Any) -> Record:
    """It reads rows as its first part does, and keeps nothing else of that fit."""
    first = parts[0]
    return Record(
        algorithm=model.algorithm,
        model_id=model.model_id,
        given={},
        actual=first.actual,
        design=first.design,
        index=first.index,
        beta=first.beta,
        null_intercepts=first.null_intercepts,
        complexity=first.complexity,
        facts={"parts": parts, **settings},
        conventions=first.conventions,
        stored_model=model,
    )
