"""A client of the scoring service. It needs only the scorer's own dependencies."""

import datetime
import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from linkfit_proto import model_pb2
from linkfit_proto import scorer_pb2 as pb
from linkfit_proto.scorer_pb2_grpc import ScorerStub
from linkfit_scorer.errors import UnavailableError
from linkfit_scorer.model.cells import is_absent, level_name, number
from linkfit_scorer.model.columns import Coded
from linkfit_scorer.model.model import Scores
from linkfit_scorer.model.reasons import reason_names
from linkfit_scorer.serving.channel import Connection

_RETRY_PAUSES = (0, 0, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6)  # seconds
_LARGEST_EXACT_INTEGER = 2**53  # A double holds every integer up to this one.

Data = Mapping[str, Any] | Sequence[Mapping[str, Any]]


class ScorerClient:
    def __init__(self, address: str | Sequence[str], *, timeout: float = 30.0, **security: Any) -> None:
        """Calls take turns over the addresses, and one that gets no answer is retried, which is safe.

        `security` may hold `token`, `tls`, `ca`, `cert` and `key`.
        """
        addresses = address.split(",") if isinstance(address, str) else address
        self._connections = [Connection(one, **security) for one in addresses]
        self._stubs = [ScorerStub(connection.channel) for connection in self._connections]  # type: ignore[no-untyped-call]
        self._timeout = timeout
        self._turns = itertools.count()

    def score(
        self, model: str, data: Data, *, version: str | int = "", offset: bool = True, contributions: bool = False,
        reject_unseen: bool = False, reasons: int = 0,
    ) -> Scores:  # fmt: skip
        """`data` is a list of rows, one row, or columns by name, such as a data frame."""
        request = _request(model, data, version, _Options(not offset, contributions, reject_unseen, reasons))
        scores = _scores(self._call(lambda stub: stub.Score, request))
        scores.warn()
        return scores

    def score_stream(
        self, model: str, batches: Iterable[Data], *, version: str | int = "", offset: bool = True,
        contributions: bool = False, reject_unseen: bool = False, reasons: int = 0,
    ) -> Iterator[Scores]:  # fmt: skip
        """Yield one result per batch, all from one version of the model. A stream is not retried."""
        turn = next(self._turns) % len(self._stubs)
        failures = []

        def requests() -> Iterator[pb.ScoreStreamRequest]:
            try:
                for data in batches:
                    request = _request(
                        model, data, version, _Options(not offset, contributions, reject_unseen, reasons)
                    )
                    yield pb.ScoreStreamRequest(request=request)
            except Exception as error:  # gRPC reads the requests on its own thread, and would hide the cause.
                failures.append(error)

        with self._connections[turn].calling():
            for reply in self._stubs[turn].ScoreStream(requests(), metadata=self._connections[turn].metadata):
                scores = _scores(reply.response)
                scores.warn()
                yield scores
        if failures:
            raise failures[0]

    def metadata(self, model: str, version: str | int = "") -> pb.GetModelMetadataResponse:
        request = pb.GetModelMetadataRequest(model=model_pb2.ModelRef(name=model, version=str(version)))
        return self._call(lambda stub: stub.GetModelMetadata, request)

    def close(self) -> None:
        for connection in self._connections:
            connection.channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _call(self, method: Callable[[Any], Any], request: Any) -> Any:
        """Call the RPC that `method` picks from a stub, on each address in turn until one answers."""
        deadline = time.monotonic() + self._timeout
        first_turn = next(self._turns)
        for attempt, pause in enumerate([*_RETRY_PAUSES, math.inf]):
            turn = (first_turn + attempt) % len(self._stubs)
            connection = self._connections[turn]
            rpc = method(self._stubs[turn])
            try:
                with connection.calling():
                    return rpc(request, timeout=deadline - time.monotonic(), metadata=connection.metadata)
            except UnavailableError:
                if time.monotonic() + pause >= deadline:
                    raise
                time.sleep(pause)
        raise AssertionError("the last pause is past any deadline")


class _Options(NamedTuple):
    """These are the request's own fields."""

    omit_offset: bool
    contributions: bool
    reject_unseen: bool
    reasons: int


def _request(model: str, data: Any, version: str | int, options: _Options) -> pb.ScoreRequest:
    request = pb.ScoreRequest(model=model_pb2.ModelRef(name=model, version=str(version)), **options._asdict())
    is_row = isinstance(data, Mapping) and all(map(_is_scalar, data.values()))
    if is_row or not hasattr(data, "items"):
        for row in [data] if is_row else data:
            values = request.rows.add().values
            for name, cell in row.items():
                _set_value(values[str(name)], cell)
    else:
        request.columns.extend(_packed(str(name), column) for name, column in data.items())
    return request


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str | bytes) or getattr(value, "ndim", None) == 0 or not hasattr(value, "__len__")


def _set_value(value: pb.Value, cell: Any) -> None:
    """Put a cell in the field that suits its type. A missing cell sets no field."""
    if isinstance(cell, float):
        value.number = cell
    elif isinstance(cell, str):
        value.text = cell
    elif isinstance(cell, bool | np.bool_):
        value.boolean = bool(cell)
    elif isinstance(cell, int | np.integer) and not isinstance(cell, np.timedelta64) and abs(int(cell)) < 2**63:
        value.integer = int(cell)
    elif isinstance(cell, np.float32):
        value.number = float(cell)
    elif not is_absent(cell):
        value.text = _text(cell)


def _text(cell: Any) -> str:
    """A duration goes as its number of days, which is how a model was trained on it."""
    return level_name(number(cell) if isinstance(cell, datetime.timedelta | np.timedelta64) else cell)


def _packed(name: str, column: Any) -> pb.PackedColumn:
    """Pack a column as codes with levels, as doubles if they hold its numbers exactly, or else as texts."""
    if hasattr(column, "cat"):
        column = Coded(column.cat.codes.to_numpy(), column.cat.categories.tolist())
    if isinstance(column, Coded):
        coded = pb.PackedColumn.Coded(levels=map(_text, column.levels), codes=column.codes.astype("<i4").tobytes())
        return pb.PackedColumn(name=name, coded=coded)
    has_numpy_type = isinstance(getattr(column, "dtype", None), np.dtype)
    values = np.asarray(column, None if has_numpy_type else object)
    masked_rows = np.flatnonzero(column.mask).tolist() if isinstance(column, np.ma.MaskedArray) else []
    is_exact_integer = values.dtype.kind in "iu" and abs(values).max(initial=0) <= _LARGEST_EXACT_INTEGER
    if values.dtype.kind == "f" or is_exact_integer:
        numbers = values.astype("<f8", copy=bool(masked_rows))
        if masked_rows:
            numbers[masked_rows] = math.nan
        return pb.PackedColumn(name=name, float64=numbers.tobytes())
    is_time = values.dtype.kind in "Mm"
    cells = values if is_time else values.tolist()
    texts = [cell if type(cell) is str else _text(cell) for cell in cells]
    for row in masked_rows:
        texts[row] = ""
    return pb.PackedColumn(name=name, texts=pb.PackedColumn.Texts(values=texts))


def _scores(reply: pb.ScoreResponse) -> Scores:
    classes = tuple(reply.classes)
    if classes:
        predict = np.array([label or None for label in reply.labels], object)
        probabilities = np.array(reply.probabilities[:]).reshape(-1, len(classes))
    else:
        predict = np.array(reply.predictions[:])
        probabilities = None
    shape = (len(predict), -1) if len(predict) else (0, 1)  # NumPy cannot infer the width of no rows.
    contributions = {term.name: np.array(term.values[:]).reshape(shape) for term in reply.contributions}
    reasons = [np.array([name or None for name in reason.columns], object) for reason in reply.reasons]
    return Scores(
        predict=predict,
        classes=classes,
        probabilities=probabilities,
        contributions=contributions,
        missing=dict(reply.missing_values),
        unseen=dict(reply.unseen_levels),
        version=int(reply.model.version),
        out_of_range=reply.out_of_range,
        invalid=dict(reply.invalid_values),
        unmatched=dict(reply.unmatched_numbers),
        reasons=dict(zip(reason_names(len(reasons)), reasons, strict=True)),
    )
