"""The service linkfit.v1.Scorer."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from linkfit_proto import model_pb2
from linkfit_proto import scorer_pb2 as pb
from linkfit_scorer.errors import DataError
from linkfit_scorer.model.columns import Categorical, Coded, Column, Values
from linkfit_scorer.model.messages import column_message, response_message
from linkfit_scorer.model.model import Model, Scores
from linkfit_scorer.names import quote
from linkfit_scorer.service.cache import Served
from linkfit_scorer.service.scoring import ScoreOptions, Scoring, row_count


@dataclass(frozen=True)
class NativeService:
    scoring: Scoring

    def score(self, request: pb.ScoreRequest) -> pb.ScoreResponse:
        return self._score(self._served(request.model), request)

    def score_stream(self, requests: Iterator[pb.ScoreStreamRequest]) -> Iterator[pb.ScoreStreamResponse]:
        """The model is looked up only when the reference changes, so a moved alias does not affect a stream."""
        reference = None
        for message in requests:
            if message.request.model != reference:
                reference = message.request.model
                served = self._served(reference)
            yield pb.ScoreStreamResponse(response=self._score(served, message.request))

    def get_model_metadata(self, request: pb.GetModelMetadataRequest) -> pb.GetModelMetadataResponse:
        served = self._served(request.model)
        columns, offset_column = _columns_and_offset(served.model)
        return pb.GetModelMetadataResponse(
            model=_reference(served),
            algorithm=served.model.algorithm,
            columns=map(column_message, columns),
            offset_column=offset_column,
            response=response_message(served.model.response),
        )

    def _served(self, reference: model_pb2.ModelRef) -> Served:
        return self.scoring.cache.get(reference.name, reference.version)

    def _score(self, served: Served, request: pb.ScoreRequest) -> pb.ScoreResponse:
        if request.rows and request.columns:
            raise DataError("Give rows or columns, not both.")
        self.scoring.check_rows(len(request.rows))
        offset = not request.omit_offset
        if request.columns:
            data = {column.name: _unpacked(column) for column in request.columns}
            if len(data) < len(request.columns):
                raise DataError("Two of the columns have the same name.")
        else:
            data = _transposed(request.rows, served.model, offset)
        count = len(request.rows) or row_count(data)
        options = ScoreOptions(offset, request.reject_unseen, request.contributions, request.reasons)
        scores = self.scoring.score(served, data, count, options)
        return _reply(served, scores)


def _columns_and_offset(model: Model) -> tuple[Sequence[Column], str]:
    """The columns of a derived offset are listed with the others, unless it reads just one column of numbers."""
    sources = model.derivation.sources_of([model.offset_column]) if model.offset_column else []
    if len(sources) == 1 and not isinstance(model.derivation.inputs_by_name.get(sources[0]), Categorical):
        return model.inputs(offset=False), sources[0]
    return model.inputs(), ""


def _reply(served: Served, scores: Scores) -> pb.ScoreResponse:
    reply = pb.ScoreResponse(model=_reference(served), missing_values=scores.missing, unseen_levels=scores.unseen)
    if scores.out_of_range:
        reply.out_of_range = scores.out_of_range
    if scores.invalid or scores.unmatched:
        reply.invalid_values.update(scores.invalid)
        reply.unmatched_numbers.update(scores.unmatched)
        reply.warnings.extend(scores.warnings)
    if scores.probabilities is None:
        reply.predictions.extend(scores.predict.tolist())
    else:
        reply.labels.extend([label or "" for label in scores.predict.tolist()])
        reply.classes.extend(scores.classes)
        reply.probabilities.extend(scores.probabilities.ravel().tolist())
    for name, contribution in scores.contributions.items():
        reply.contributions.add(name=name, values=contribution.ravel().tolist())
    for reason in scores.reasons.values():
        reply.reasons.add(columns=[name or "" for name in reason.tolist()])
    return reply


def _reference(served: Served) -> model_pb2.ModelRef:
    return model_pb2.ModelRef(name=served.name, version=str(served.version))


def _transposed(rows: Sequence[pb.Row], model: Model, offset: bool) -> dict[str, Values]:
    """Turn rows into columns. Every row must name every column, so that a misspelt one cannot pass as missing."""
    data: dict[str, list[object]] = {column.name: [] for column in model.inputs(offset)}
    for number, row in enumerate(rows, 1):
        values = row.values
        for name, cells in data.items():
            try:
                value = values[name if name in values else model.find_input(name, list(values))]
            except DataError as error:
                raise DataError(f"Row {number}: {error}") from None
            kind = value.WhichOneof("kind")
            cells.append(getattr(value, kind) if kind else None)
    return data  # type: ignore[return-value]


def _unpacked(column: pb.PackedColumn) -> Values:
    match column.WhichOneof("values"):
        case "numbers":
            return np.array(column.numbers.values[:], np.float64)
        case "texts":
            return column.texts.values[:]
        case "float64" if len(column.float64) % 8 == 0:
            return np.frombuffer(column.float64, "<f8")
        case "coded" if len(column.coded.codes) % 4 == 0:
            codes = np.frombuffer(column.coded.codes, "<i4")  # The code -1 is a missing value.
            levels = column.coded.levels[:]
            if len(codes) and not -1 <= codes.min() <= codes.max() < len(levels):
                raise DataError(f"Column {quote(column.name)} has a code outside its {len(levels)} levels.")
            return Coded(codes, levels)
    raise DataError(f"Column {quote(column.name)} has no values, or bytes that are not a whole number of them.")
