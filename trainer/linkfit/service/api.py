"""The service linkfit.v1.Trainer."""

import io
import json
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import pyarrow as pa

import linkfit_exporters
from linkfit.data.conventions import Conventions
from linkfit.data.formats.arrow import plain_table
from linkfit.data.options import ReadOptions
from linkfit.data.source import Source
from linkfit.data.unpack import PlainFile
from linkfit.engine.executors.streamed import StreamedExecutor
from linkfit.estimators import predictions
from linkfit.estimators.catalog import model_of
from linkfit.estimators.named_tables import named_table
from linkfit.progress import recording_warnings
from linkfit.report import summary
from linkfit.results import evaluation, storage
from linkfit.results.fixed_part import fixed_part
from linkfit.results.record import Record, Table
from linkfit.results.sources import expected_columns, source_for
from linkfit.service import specs
from linkfit.service.frames import FrameStore
from linkfit.service.imports import allowed_files, bounded
from linkfit.service.jobs import JobStore
from linkfit.service.runner import Runner
from linkfit.service.settings import TrainerSettings
from linkfit.service.structs import from_struct, to_struct
from linkfit_proto import trainer_pb2 as pb
from linkfit_proto.model_pb2 import ModelRef
from linkfit_scorer.errors import DataError, StateError
from linkfit_scorer.model import file
from linkfit_scorer.names import listing, quote
from linkfit_scorer.registry import LATEST, Registry, check_name

_PIECE_BYTES = 1 << 20  # One message of a stream stays well under any client's default limit.
_MOST_DESCRIBED = 10_000  # A description lists at most so many coefficients or columns, to fit in one message.
_DEFAULT_PAGE_SIZE = 100
_LARGEST_PAGE_SIZE = 1000
_ANALYSIS_OPTIONS = {"memory_limit": 256 << 20}  # Larger frames are streamed from disk.


@dataclass(frozen=True)
class TrainerService:
    """Each public method answers the RPC of its name."""

    frames: FrameStore
    jobs: JobStore
    runner: Runner
    registry: Registry
    settings: TrainerSettings

    def upload_frame(self, requests: Iterator[pb.UploadFrameRequest]) -> pb.UploadFrameResponse:
        first = _first(requests)
        options = ReadOptions.of(from_struct(first.options))
        label = first.filename or "the upload"
        blocks = bounded((request.data for request in chain([first], requests)), self.settings.max_upload_bytes)
        upload = PlainFile.holding(blocks, label)
        conventions = Conventions.stored(from_struct(first.conventions))
        frame = self.frames.add(lambda: Source(upload, options, first.expected_columns, conventions), label)
        return pb.UploadFrameResponse(frame=frame)

    def import_frame(self, request: pb.ImportFrameRequest) -> pb.ImportFrameResponse:
        options = ReadOptions.of(from_struct(request.options))
        files = allowed_files(request.url, self.settings.allow_import, self.settings.max_upload_bytes)
        frame = self.frames.add(lambda: Source(files, options), request.url)
        return pb.ImportFrameResponse(frame=frame)

    def list_frames(self, request: pb.ListFramesRequest) -> pb.ListFramesResponse:
        reply = pb.ListFramesResponse(frames=self.frames.all())
        for frame in reply.frames:
            frame.ClearField("columns")
        return reply

    def get_frame(self, request: pb.GetFrameRequest) -> pb.GetFrameResponse:
        return pb.GetFrameResponse(frame=self.frames.describe(request.id))

    def split_frame(self, request: pb.SplitFrameRequest) -> pb.SplitFrameResponse:
        return pb.SplitFrameResponse(frames=self.frames.split(request.id, list(request.ratios), request.seed))

    def delete_frame(self, request: pb.DeleteFrameRequest) -> pb.DeleteFrameResponse:
        with self.runner.changed:
            if jobs := self.runner.jobs_using(request.id):
                raise StateError(f"Frame {quote(request.id)} is in use by {listing(jobs)}. Wait, or cancel them.")
            self.frames.delete(request.id)
        return pb.DeleteFrameResponse()

    def submit_job(self, request: pb.SubmitJobRequest) -> pb.SubmitJobResponse:
        """A repeated key returns the first job, even if that job's frames have since been deleted."""
        spec = request.spec
        key = request.idempotency_key
        if not self.jobs.with_key(key, spec):
            specs.check(spec, self.frames)
        with self.runner.changed:
            earlier = self.jobs.with_key(key, spec)  # A repeat may have arrived during the check.
            job = self.runner.get(earlier.id) if earlier else self.runner.submit(spec, key)
            return pb.SubmitJobResponse(job=job)

    def get_job(self, request: pb.GetJobRequest) -> pb.GetJobResponse:
        return pb.GetJobResponse(job=self.runner.get(request.id))

    def list_jobs(self, request: pb.ListJobsRequest) -> pb.ListJobsResponse:
        page_size = min(request.page_size or _DEFAULT_PAGE_SIZE, _LARGEST_PAGE_SIZE)
        jobs, token = self.jobs.page(page_size, request.page_token)
        return pb.ListJobsResponse(jobs=[self.runner.get(job.id) for job in jobs], next_page_token=token)

    def watch_job(self, request: pb.WatchJobRequest) -> Iterator[pb.WatchJobResponse]:
        return (pb.WatchJobResponse(job=job) for job in self.runner.watch(request.id))

    def cancel_job(self, request: pb.CancelJobRequest) -> pb.CancelJobResponse:
        return pb.CancelJobResponse(job=self.runner.cancel(request.id))

    def publish_model(self, requests: Iterator[pb.PublishModelRequest]) -> pb.PublishModelResponse:
        first = _first(requests)
        name = check_name(first.name)
        data = b"".join(bounded((request.data for request in chain([first], requests)), file.MAX_BYTES))
        return pb.PublishModelResponse(model=_reference(name, self.registry.publish(name, data)))

    def list_models(self, request: pb.ListModelsRequest) -> pb.ListModelsResponse:
        models = [
            pb.RegisteredModel(name=entry.name, versions=entry.versions, aliases=entry.aliases)
            for entry in self.registry.models()
        ]
        return pb.ListModelsResponse(models=models)

    def describe_model(self, request: pb.DescribeModelRequest) -> pb.DescribeModelResponse:
        reference, record = self._record(request.model)
        described = json.dumps(summary.as_json(record, _MOST_DESCRIBED))
        *inputs, response = expected_columns(record)
        return pb.DescribeModelResponse(
            model=reference,
            summary=summary.text(record),
            json=described,
            conventions=to_struct(record.conventions),
            columns=[*inputs[:_MOST_DESCRIBED], response],
        )

    def set_alias(self, request: pb.SetAliasRequest) -> pb.SetAliasResponse:
        version = self.registry.set_alias(request.model.name, request.alias, request.model.version)
        return pb.SetAliasResponse(model=_reference(request.model.name, version))

    def rollback_alias(self, request: pb.RollbackAliasRequest) -> pb.RollbackAliasResponse:
        version = self.registry.rollback(request.name, request.alias or LATEST)
        return pb.RollbackAliasResponse(model=_reference(request.name, version))

    def delete_model(self, request: pb.DeleteModelRequest) -> pb.DeleteModelResponse:
        self.registry.delete(request.model.name, request.model.version)
        return pb.DeleteModelResponse()

    def evaluate_model(self, request: pb.EvaluateModelRequest) -> pb.EvaluateModelResponse:
        reference, record = self._record(request.model)
        source = source_for(record, self.frames.as_written(request.frame))
        metrics = evaluation.evaluate(record, source, StreamedExecutor(), not request.omit_offset)
        return pb.EvaluateModelResponse(model=reference, metrics=metrics.numbers)

    def predict_frame(self, request: pb.PredictFrameRequest) -> Iterator[pb.PredictFrameResponse]:
        reference, record = self._record(request.model)
        for piece, warnings in _arrow_pieces(self._predicted(record, request)):
            yield pb.PredictFrameResponse(model=reference, data=piece, warnings=warnings)

    def _predicted(self, record: Record, request: pb.PredictFrameRequest) -> Iterator[Table]:
        how = predictions.PredictOptions(
            offset=not request.omit_offset,
            interval=request.interval if request.HasField("interval") else None,
            unseen="error" if request.reject_unseen else "warn",
            kind=request.interval_kind or "confidence",
        )
        record = fixed_part(record) if request.omit_random_effects else record
        source = source_for(record, self.frames.as_written(request.frame))
        yield from predictions.stream(record, source, StreamedExecutor(), how, request.keep_columns)

    def analyze_model(self, request: pb.AnalyzeModelRequest) -> Iterator[pb.AnalyzeModelResponse]:
        reference, record = self._record(request.model)
        model = model_of(record)
        frame = self.frames.as_written(request.frame) if request.frame else None
        parts = named_table(model, request.table, frame, from_struct(request.arguments), _ANALYSIS_OPTIONS)
        for piece, warnings in _arrow_pieces(parts):
            yield pb.AnalyzeModelResponse(model=reference, data=piece, warnings=warnings)

    def export_model(self, request: pb.ExportModelRequest) -> Iterator[pb.ExportModelResponse]:
        reference, data = self._read(request.model)
        if request.omit_random_effects:
            data = storage.fixed_part_of_file(data)
        if request.format not in ("", "linkfit") or request.omit_offset or request.float32 or request.reasons:
            model = file.from_bytes(data)[0]
            offset = not request.omit_offset
            data = linkfit_exporters.render(
                model, request.format, offset=offset, float32=request.float32, reasons=request.reasons
            )
        return (pb.ExportModelResponse(model=reference, data=piece) for piece in _pieces(data))

    def _read(self, reference: ModelRef) -> tuple[ModelRef, bytes]:
        version = self.registry.resolve(reference.name, reference.version)
        return _reference(reference.name, version), self.registry.read(reference.name, version)

    def _record(self, reference: ModelRef) -> tuple[ModelRef, Record]:
        reference, data = self._read(reference)
        return reference, storage.from_bytes(data, f"Version {reference.version} of {quote(reference.name)}")


def _pieces(data: bytes) -> Iterator[bytes]:
    return (data[start : start + _PIECE_BYTES] for start in range(0, len(data), _PIECE_BYTES))


def _arrow_pieces(parts: Iterator[Table]) -> Iterator[tuple[bytes, list[str]]]:
    """Yield the pieces of an Arrow IPC stream, each with the warnings that its making has raised."""
    stream = chain.from_iterable(map(_pieces, _arrow_stream(map(plain_table, parts))))
    while True:
        # Warnings are recorded piece by piece, since another thread may ask for the next piece.
        with recording_warnings(aloud=False) as warnings:
            piece = next(stream, None)
        if piece is None:
            return
        yield piece, warnings


def _first(requests: Iterator[Any]) -> Any:
    for request in requests:
        return request
    raise DataError("The stream has no messages.")


def _reference(name: str, version: int) -> ModelRef:
    return ModelRef(name=name, version=str(version))


def _arrow_stream(tables: Iterator[Any]) -> Iterator[bytes]:
    """Yield the bytes of an Arrow IPC stream as each table is added, so that only one table is in memory."""
    sink = io.BytesIO()
    first = next(tables)
    with pa.ipc.new_stream(sink, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table.cast(first.schema))
            yield sink.getvalue()
            sink.seek(0)
            sink.truncate()
    yield sink.getvalue()
