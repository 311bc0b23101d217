"""What every model does, whether it was fitted or made from fitted ones: predict, save and export."""

import os
import re
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import linkfit_exporters
from linkfit.data.options import ReadOptions
from linkfit.estimators import predictions
from linkfit.results import storage
from linkfit.results.fixed_part import with_or_without_random
from linkfit.results.record import Record
from linkfit_scorer.atomic import replacing, write_error
from linkfit_scorer.names import quote

PathLike = str | os.PathLike[str]


class Scoring(ABC):
    @property
    @abstractmethod
    def record(self) -> Record: ...

    def predict(
        self,
        frame: Any,
        *,
        offset: bool = True,
        random: bool = True,
        interval: float | None = None,
        kind: str = "confidence",
        unseen: str = "warn",
        **options: Any,
    ) -> Any:
        """A DataFrame with the frame's index. `interval` adds limits at that level, such as 0.95.

        They are for the mean or, with kind="prediction", for a new response.
        `unseen` is "warn", "ignore" or "error", for levels that training did not see.
        With `random=False` a model leaves out its random effects, and needs no group column.
        """
        how = predictions.PredictOptions(offset, interval, unseen, kind)
        record = with_or_without_random(self.record, random)
        return predictions.predict(record, frame, how, ReadOptions.of(options))

    def contributions(self, frame: Any, *, offset: bool = True, **options: Any) -> Any:
        """Each column's additive share of the linear predictor."""
        return predictions.contributions(self.record, frame, offset, ReadOptions.of(options))

    def to_bytes(self) -> bytes:
        return storage.to_bytes(self.record)

    def save(self, path: PathLike) -> str:
        data = self.to_bytes()
        with replacing(path) as file:
            file.write(data)
        return os.fspath(path)

    def save_in(self, folder: PathLike) -> str:
        """Under the model's id."""
        try:
            Path(folder).expanduser().mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise write_error(error, quote(folder)) from None
        return self.save(Path(folder, re.sub(r"^\.|[^\w.-]", "_", self.record.model_id)[:200] + ".linkfit"))

    def export(
        self, path: PathLike, *, offset: bool = True, random: bool = True, float32: bool = False, reasons: int = 0
    ) -> str:
        """To ONNX, Python, SQL, a rating table or a workbook, by the suffix: .onnx, .py, .sql, .csv or .xlsx.

        The first three can give so many `reasons` beside the prediction.
        """
        record = with_or_without_random(self.record, random)
        linkfit_exporters.export(record.model, path, offset=offset, float32=float32, reasons=reasons)
        return os.fspath(path)
