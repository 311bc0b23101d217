"""The Open Inference Protocol over gRPC."""

from array import array
from collections.abc import Callable
from dataclasses import dataclass

from linkfit_proto import inference_pb2 as pb
from linkfit_scorer.errors import DataError, LinkfitError
from linkfit_scorer.service import tensors
from linkfit_scorer.service.scoring import Scoring

PROTOCOL_NAME = "inference.GRPCInferenceService"
_FIELDS = {"INT64": "int64", "UINT64": "uint64", "FP32": "fp32", "FP64": "fp64", "BOOL": "bool", "BYTES": "bytes"}


@dataclass(frozen=True)
class InferenceService:
    scoring: Scoring
    is_ready: Callable[[], bool]

    def server_live(self, request: pb.ServerLiveRequest) -> pb.ServerLiveResponse:
        return pb.ServerLiveResponse(live=True)

    def server_ready(self, request: pb.ServerReadyRequest) -> pb.ServerReadyResponse:
        return pb.ServerReadyResponse(ready=self.is_ready())

    def model_ready(self, request: pb.ModelReadyRequest) -> pb.ModelReadyResponse:
        try:
            self.scoring.cache.get(request.name, request.version)
        except LinkfitError:
            return pb.ModelReadyResponse(ready=False)
        return pb.ModelReadyResponse(ready=True)

    def server_metadata(self, request: pb.ServerMetadataRequest) -> pb.ServerMetadataResponse:
        return pb.ServerMetadataResponse(**tensors.SERVER)  # type: ignore[arg-type]

    def model_metadata(self, request: pb.ModelMetadataRequest) -> pb.ModelMetadataResponse:
        return pb.ModelMetadataResponse(**tensors.metadata(self.scoring.cache.get(request.name, request.version)))

    def model_infer(self, request: pb.ModelInferRequest) -> pb.ModelInferResponse:
        """A request with raw contents is answered with raw contents."""
        served = self.scoring.cache.get(request.model_name, request.model_version)
        raw = request.raw_input_contents
        if raw and len(raw) != len(request.inputs):
            raise DataError(f"There are {len(request.inputs)} inputs, but {len(raw)} raw contents.")
        contents = raw or map(_typed_contents, request.inputs)
        inputs = [
            tensors.Input(tensor.name, tensor.datatype, tensor.shape[:], data)
            for tensor, data in zip(request.inputs, contents, strict=True)
        ]  # type: ignore[arg-type]
        parameters = {
            name: getattr(parameter, parameter.WhichOneof("parameter_choice") or "bool_param")
            for name, parameter in request.parameters.items()
        }
        reply = pb.ModelInferResponse(model_name=served.name, model_version=str(served.version), id=request.id)
        inferred = tensors.infer(self.scoring, served, inputs, [one.name for one in request.outputs], parameters)
        for name, value in inferred.parameters.items():
            setattr(reply.parameters[name], "string_param" if isinstance(value, str) else "int64_param", value)
        for output in inferred.outputs:
            tensor = reply.outputs.add(**output.header)
            if raw:
                reply.raw_output_contents.append(output.raw())
            else:
                getattr(tensor.contents, f"{_FIELDS[tensor.datatype]}_contents").extend(output.items())
        return reply


def _typed_contents(tensor: pb.InferTensor) -> bytes | list[object]:
    """Integers of up to 32 bits share two fields. Doubles go on as bytes, which NumPy reads fastest."""
    field = _FIELDS.get(tensor.datatype) or ("uint" if tensor.datatype.startswith("U") else "int")
    items = getattr(tensor.contents, f"{field}_contents")
    return array("d", items[:]).tobytes() if field == "fp64" else items[:]
