"""`linkfit.Client`: a trainer service, used much as the local classes are."""

import io
import json
import os
import secrets
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from google.protobuf.struct_pb2 import Struct

from linkfit.data.chunk import ReadAs
from linkfit.data.conventions import Conventions
from linkfit.data.formats.detect import is_pandas
from linkfit.data.options import ReadOptions
from linkfit.progress import report, warn
from linkfit.report.terminal import showing_progress
from linkfit.service.structs import from_struct, to_struct
from linkfit.service.uploads import as_one_file, has_value_labels
from linkfit_exporters import format_of
from linkfit_proto import trainer_pb2 as pb
from linkfit_proto.model_pb2 import ModelRef
from linkfit_proto.trainer_pb2_grpc import TrainerStub
from linkfit_scorer.atomic import replacing
from linkfit_scorer.errors import LinkfitError, ParameterError, StateError, UnavailableError, error_for
from linkfit_scorer.model.file import read_bytes
from linkfit_scorer.registry import Entry
from linkfit_scorer.serving.channel import Connection

if TYPE_CHECKING:
    from linkfit.estimators.base import Estimator
    from linkfit.estimators.grid import GridSearch

PathLike = str | os.PathLike[str]
Version = str | int

_PIECE_BYTES = 1 << 20  # One message of a stream stays well under a server's limit.
_OUTAGE_SECONDS = 120  # `watch` rides out a restart of the trainer that takes up to this long.


class Client:
    def __init__(self, address: str, **security: Any) -> None:
        """`security` may hold `token`, `tls`, `ca`, `cert` and `key`."""
        self._connection = Connection(address, **security)
        self._stub = TrainerStub(self._connection.channel)  # type: ignore[no-untyped-call]

    def upload(self, data: Any, **options: Any) -> pb.Frame:
        """Store a file or a frame on the server. `options` are those of `linkfit.read`."""
        return self._upload(data, ReadOptions.of(options), (), Struct(), {})

    def _upload(
        self, data: Any, options: ReadOptions, expected: Sequence[str], conventions: Struct, roles: Mapping[str, ReadAs]
    ) -> pb.Frame:
        upload = as_one_file(data, options, expected, Conventions.stored(from_struct(conventions)), roles)
        first = pb.UploadFrameRequest(
            filename=Path(upload.file.name).name,
            options=to_struct(upload.options),
            conventions=to_struct(upload.conventions.given()),
            expected_columns=expected,
        )

        def requests() -> Iterator[pb.UploadFrameRequest]:
            yield first
            yield from (pb.UploadFrameRequest(data=block) for block in upload.file.blocks())

        return self._with_warnings(self._call("UploadFrame", requests()).frame)

    def import_frame(self, url: str, **options: Any) -> pb.Frame:
        """Have the server read from a location that its operator allows."""
        request = pb.ImportFrameRequest(url=url, options=to_struct(options))
        return self._with_warnings(self._call("ImportFrame", request).frame)

    def frames(self) -> list[pb.Frame]:
        return list(self._call("ListFrames", pb.ListFramesRequest()).frames)

    def frame(self, frame: pb.Frame | str) -> pb.Frame:
        return self._call("GetFrame", pb.GetFrameRequest(id=_id(frame))).frame

    def split(self, frame: pb.Frame | str, ratios: Sequence[float], seed: int = 0) -> list[pb.Frame]:
        return list(self._call("SplitFrame", pb.SplitFrameRequest(id=_id(frame), ratios=ratios, seed=seed)).frames)

    def delete_frame(self, frame: pb.Frame | str) -> None:
        self._call("DeleteFrame", pb.DeleteFrameRequest(id=_id(frame)))

    def train(
        self, estimator: "Estimator | GridSearch", x: Sequence[str] | None = None, y: str | None = None,
        training_frame: Any = None, *, validation_frame: Any = None, name: str | None = None,
        formula: str | None = None, sort_by: str = "", **options: Any,
    ) -> Any:  # fmt: skip
        """Train on the server, publish under `name`, and return the model, or a grid's best. Ctrl-C cancels the job.

        Frames that are not on the server yet are uploaded, and deleted afterwards.
        """
        from linkfit.estimators.request import expected_by_call

        reading = ReadOptions.of(options)
        base_estimator: Any = getattr(estimator, "estimator", estimator)  # A grid varies one estimator.
        expected = expected_by_call(base_estimator.params, x, y, formula)
        with ExitStack() as stack:
            training = self._on_server(training_frame, stack, reading, expected, Struct())
            conventions = Struct() if _is_stored(validation_frame) else self.frame(training).conventions
            validation = self._on_server(validation_frame, stack, reading.for_validation(), expected, conventions)
            categorical = options.get("categorical", ())
            job = self.submit(
                estimator,
                x,
                y,
                training,
                validation_frame=validation,
                name=name,
                formula=formula,
                sort_by=sort_by,
                categorical=categorical,
            )
            try:
                job = self.wait(job)
            except KeyboardInterrupt:
                self.cancel(job)
                raise
        best = job.models[0]
        return self.load(best.name, best.version)

    def submit(
        self, estimator: "Estimator | GridSearch", x: Sequence[str] | None = None, y: str | None = None,
        training_frame: pb.Frame | str = "", *, validation_frame: pb.Frame | str = "", name: str | None = None,
        formula: str | None = None, categorical: Sequence[str] = (), sort_by: str = "",
        idempotency_key: str | None = None,
    ) -> pb.Job:  # fmt: skip
        """Queue a job. Without a `name`, models are published under their `model_id`, or else their algorithm."""
        grid: Any = estimator if hasattr(estimator, "criteria") else None
        base_estimator: Any = estimator if grid is None else grid.estimator
        if not all(isinstance(column, str) for column in [*(x or ()), y or ""]) or isinstance(x, str):
            raise ParameterError("On a server, x must be a list of names and y a name.")
        spec = pb.JobSpec(
            algorithm=base_estimator.algorithm,
            parameters=to_struct(base_estimator.params.given()),
            training_frame=_id(training_frame),
            validation_frame=_id(validation_frame),
            y=y or "",
            x=None if x is None else pb.JobSpec.Names(names=x),
            formula=formula or "",
            categorical=[categorical] if isinstance(categorical, str) else categorical,
            model_name=name or base_estimator.params.model_id or base_estimator.algorithm,
        )
        if grid is not None:
            grid_spec = pb.JobSpec.Grid(
                hyper_parameters=to_struct(grid.hyper_params),
                search_criteria=to_struct(grid.criteria.given()),
                sort_by=sort_by,
            )
            spec.grid.CopyFrom(grid_spec)
        request = pb.SubmitJobRequest(spec=spec, idempotency_key=idempotency_key or secrets.token_hex(16))
        return self._call("SubmitJob", request).job

    def watch(self, job: pb.Job | str) -> Iterator[pb.Job]:
        """Yield the job whenever it changes, until it ends. This rides out a restart of the trainer."""
        heard_at = time.monotonic()
        if isinstance(job, str):  # A bare id does not show that the trainer has ever answered, so do not wait for it.
            heard_at -= _OUTAGE_SECONDS
        while True:
            try:
                for reply in self._stream("WatchJob", pb.WatchJobRequest(id=_id(job))):
                    heard_at = time.monotonic()
                    yield reply.job
                return
            except UnavailableError:
                if time.monotonic() - heard_at > _OUTAGE_SECONDS:
                    raise
                time.sleep(0.3)

    def wait(self, job: pb.Job | str) -> pb.Job:
        """Return the job once it has succeeded. If it fails, its error is raised."""
        with showing_progress():
            for latest in self.watch(job):
                report(latest.stage or "Waiting", latest.progress if latest.HasField("progress") else None)
        if latest.state == pb.JOB_STATE_CANCELLED:
            raise StateError(f"Job {latest.id} was cancelled.")
        if latest.state == pb.JOB_STATE_FAILED:
            raise error_for(latest.error_code, latest.error)
        return self._with_warnings(latest)

    def job(self, job: pb.Job | str) -> pb.Job:
        return self._call("GetJob", pb.GetJobRequest(id=_id(job))).job

    def jobs(self) -> list[pb.Job]:
        """List all jobs, newest first."""
        pages = [self._call("ListJobs", pb.ListJobsRequest())]
        while pages[-1].next_page_token:
            pages.append(self._call("ListJobs", pb.ListJobsRequest(page_token=pages[-1].next_page_token)))
        return [job for page in pages for job in page.jobs]

    def cancel(self, job: pb.Job | str) -> pb.Job:
        return self._call("CancelJob", pb.CancelJobRequest(id=_id(job))).job

    def publish(self, name: str, model: "Estimator | PathLike | bytes") -> int:
        if isinstance(model, bytes):
            data = model
        elif isinstance(model, str | os.PathLike):
            data = read_bytes(model)
        else:
            data = model.to_bytes()
        pieces = (data[start : start + _PIECE_BYTES] for start in range(0, len(data), _PIECE_BYTES))
        requests = (pb.PublishModelRequest(name=name, data=piece) for piece in pieces)
        return int(self._call("PublishModel", requests).model.version)

    def models(self) -> list[Entry]:
        reply = self._call("ListModels", pb.ListModelsRequest())
        return [Entry(model.name, list(model.versions), dict(model.aliases)) for model in reply.models]

    def describe(self, name: str, version: Version = "") -> dict[str, Any]:
        reply = self._call("DescribeModel", pb.DescribeModelRequest(model=_model(name, version)))
        return json.loads(reply.json) | {"version": int(reply.model.version), "summary": reply.summary}

    def set_alias(self, name: str, alias: str, version: Version) -> int:
        return int(self._call("SetAlias", pb.SetAliasRequest(model=_model(name, version), alias=alias)).model.version)

    def rollback(self, name: str, alias: str) -> int:
        return int(self._call("RollbackAlias", pb.RollbackAliasRequest(name=name, alias=alias)).model.version)

    def delete(self, name: str, version: Version) -> None:
        """Delete a version by its number, or just an alias by its name."""
        self._call("DeleteModel", pb.DeleteModelRequest(model=_model(name, version)))

    def download(self, name: str, version: Version = "") -> bytes:
        request = pb.ExportModelRequest(model=_model(name, version))
        return b"".join(reply.data for reply in self._stream("ExportModel", request))

    def load(self, name: str, version: Version = "") -> Any:
        from linkfit.estimators.catalog import from_bytes

        return from_bytes(self.download(name, version))

    def export(
        self,
        name: str,
        path: PathLike,
        version: Version = "",
        *,
        offset: bool = True,
        random: bool = True,
        float32: bool = False,
        reasons: int = 0,
    ) -> None:
        """Write the model in the format that the path's suffix names: .linkfit, .onnx, .py, .sql, .csv or .xlsx."""
        request = pb.ExportModelRequest(
            model=_model(name, version),
            format=format_of(path),
            reasons=reasons,
            omit_offset=not offset,
            omit_random_effects=_omits_random(random),
            float32=float32,
        )
        with replacing(path) as file:
            file.writelines(reply.data for reply in self._stream("ExportModel", request))

    def evaluate(self, name: str, frame: Any, version: Version = "", *, offset: bool = True) -> dict[str, float]:
        with ExitStack() as stack:
            model, stored = self._for_model(_model(name, version), frame, stack)
            request = pb.EvaluateModelRequest(model=model, frame=stored, omit_offset=not offset)
            return dict(self._call("EvaluateModel", request).metrics)

    def predict_batches(
        self,
        name: str,
        frame: Any,
        version: Version = "",
        *,
        offset: bool = True,
        random: bool = True,
        keep: Sequence[str] = (),
        reject_unseen: bool = False,
        interval: float | None = None,
        kind: str = "confidence",
    ) -> Iterator[Any]:
        """Yield Arrow record batches, in row order, so that a result of any size needs little memory."""
        with ExitStack() as stack:
            model, stored = self._for_model(_model(name, version), frame, stack)
            request = pb.PredictFrameRequest(
                model=model,
                frame=stored,
                omit_offset=not offset,
                omit_random_effects=_omits_random(random),
                keep_columns=keep,
                reject_unseen=reject_unseen,
                interval=interval,
                interval_kind=kind,
            )
            yield from self._arrow_stream("PredictFrame", request)

    def predict(self, name: str, frame: Any, version: Version = "", **options: Any) -> Any:
        """Return the predictions as a DataFrame. This takes the options of `predict_batches`."""
        import pyarrow as pa

        batches = list(self.predict_batches(name, frame, version, **options))
        table = pa.Table.from_batches(batches) if batches else pa.table({"predict": []})
        predicted = table.to_pandas()
        return predicted.set_axis(frame.index) if is_pandas(frame) else predicted

    def analyze(self, name: str, table: str, frame: Any = None, version: Version = "", **arguments: Any) -> Any:
        """Have the server compute a table such as "drop1". The arguments are those of the model's method."""
        from linkfit.estimators.named_tables import TABLES_BY_ROW
        from linkfit.postestimation.wald import plain_hypothesis

        with ExitStack() as stack:
            model, stored = self._for_model(_model(name, version), frame, stack)
            if "terms" in arguments:
                arguments["terms"] = plain_hypothesis(arguments["terms"])
            request = pb.AnalyzeModelRequest(model=model, table=table, frame=stored, arguments=to_struct(arguments))
            result = self._arrow_stream("AnalyzeModel", request).read_pandas()
        if table == "gini_index":
            return float(result.iloc[0, 0])
        if table == "vcov":
            return result.set_index(result.columns[0]).rename_axis(None)
        return result.set_axis(frame.index) if table in TABLES_BY_ROW and is_pandas(frame) else result

    def _arrow_stream(self, method: str, request: Any) -> Any:
        import pyarrow as pa

        replies = map(self._with_warnings, self._stream(method, request))
        return pa.ipc.open_stream(io.BufferedReader(_Joined(reply.data for reply in replies)))

    def close(self) -> None:
        self._connection.channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _for_model(self, model: ModelRef, frame: Any, stack: ExitStack) -> tuple[ModelRef, str]:
        """Return the model's exact version and the frame's id. A local frame is uploaded as that version reads it."""
        if _is_stored(frame):
            return model, _id(frame or "")
        described = self._call("DescribeModel", pb.DescribeModelRequest(model=model))
        roles = {}
        if has_value_labels(frame):  # Only the model knows whether it was trained on the codes or on the labels.
            from linkfit.results.sources import inputs_of

            roles = inputs_of(self.load(described.model.name, described.model.version).record, offset=True)
        uploaded = self._upload(frame, ReadOptions.of({}), described.columns, described.conventions, roles)
        stack.callback(self._discard, uploaded)
        return described.model, uploaded.id

    def _on_server(
        self, frame: Any, stack: ExitStack, options: ReadOptions, expected: Sequence[str], conventions: Struct
    ) -> str:
        """Return the frame's id. A local frame is uploaded, and deleted when `stack` closes."""
        if _is_stored(frame):
            return _id(frame or "")
        uploaded = self._upload(frame, options, expected, conventions, {})
        stack.callback(self._discard, uploaded)
        return uploaded.id

    def _discard(self, frame: pb.Frame) -> None:
        with suppress(LinkfitError):  # The error that ended the call matters more.
            self.delete_frame(frame)

    def _with_warnings(self, message: Any) -> Any:
        for warning in message.warnings:
            warn(warning)
        return message

    def _call(self, method: str, request: Any) -> Any:
        with self._connection.calling():
            return getattr(self._stub, method)(request, metadata=self._connection.metadata)

    def _stream(self, method: str, request: Any) -> Iterator[Any]:
        with self._connection.calling():
            yield from getattr(self._stub, method)(request, metadata=self._connection.metadata)


class _Joined(io.RawIOBase):
    """Presents pieces of bytes as one readable file."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = pieces
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._pieces, b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count] = self._rest[:count]
        self._rest = self._rest[count:]
        return count


def _is_stored(frame: Any) -> bool:
    """Say whether there is nothing to upload."""
    is_id = isinstance(frame, str) and frame.startswith("frame-") and not Path(frame).exists()
    return frame is None or isinstance(frame, pb.Frame) or is_id


def _id(frame_or_job: pb.Frame | pb.Job | str) -> str:
    return frame_or_job if isinstance(frame_or_job, str) else frame_or_job.id


def _omits_random(random: bool) -> bool:
    if random is not True:
        from linkfit.results.fixed_part import check_random  # It loads the fitting code, which a client seldom needs.

        check_random(random)
    return not random


def _model(name: str, version: Version) -> ModelRef:
    return ModelRef(name=name, version=str(version))
