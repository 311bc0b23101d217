"""The .linkfit file: a protobuf envelope with a format version and a checksum around the model."""

import hashlib
import os
from pathlib import Path

from google.protobuf.message import DecodeError

from linkfit_proto import model_pb2 as pb
from linkfit_scorer.errors import LimitError, ModelFileError
from linkfit_scorer.model.cells import comma_spellings
from linkfit_scorer.model.columns import Categorical, Column
from linkfit_scorer.model.consistency import check
from linkfit_scorer.model.messages import model_message, read_model
from linkfit_scorer.model.model import Model
from linkfit_scorer.model.responses import Multinomial
from linkfit_scorer.model.terms import Patches, Varying
from linkfit_scorer.names import quote

FORMAT_VERSION = 2  # the newest that this release reads
MAX_BYTES = 1 << 30
_MAGIC = "linkfit"
_PREFIX = pb.ModelFile(magic=_MAGIC).SerializeToString()


def to_bytes(model: Model, training: pb.TrainingRecord | None = None) -> bytes:
    message = model_message(model)
    if training is not None:
        message.training.CopyFrom(training)
    return seal(message.SerializeToString(deterministic=True), oldest_format(model))


def oldest_format(model: Model) -> int:
    """The oldest format whose scorers give this model's predictions or an error, and never another number."""
    needs_markers = any(map(_is_misread_without_markers, model.inputs()))
    needs_commas = any(map(_has_comma_spellings, model.columns))
    needs_recorded_link = not isinstance(model.response, Multinomial) and model.response.link.recorded is not None
    needs_columns = bool(model.derivation) or model.offset_is_predictor
    needs_terms = any(isinstance(term, Patches | Varying) for term in model.terms)
    return 2 if needs_markers or needs_commas or needs_recorded_link or needs_columns or needs_terms else 1


def _has_comma_spellings(column: Column) -> bool:
    return isinstance(column, Categorical) and column.decimal_comma and bool(comma_spellings(column.levels))


def _is_misread_without_markers(column: Column) -> bool:
    if isinstance(column, Categorical):
        # An unknown marker is an unseen level, which scores as a missing one does unless those are skipped.
        return column.skip_missing and bool(column.markers)
    # A word among numbers is refused, but -999 or 9999-12-31 would be taken at its face value.
    return any(character.isdigit() for marker in column.markers for character in marker)


def seal(payload: bytes, version: int = 1) -> bytes:
    check_size(len(payload), "The model")
    checksum = hashlib.sha256(payload).digest()
    return pb.ModelFile(magic=_MAGIC, format_version=version, sha256=checksum, model=payload).SerializeToString()


def from_bytes(data: bytes, what: str = "The file") -> tuple[Model, pb.TrainingRecord]:
    """`what` names the source in errors."""
    _check_prefix(data, what)
    try:
        envelope = pb.ModelFile.FromString(data)
        if envelope.format_version > FORMAT_VERSION:
            raise ModelFileError(
                f"{what} has format version {envelope.format_version}, but this release reads up to "
                f"{FORMAT_VERSION}. Upgrade linkfit."
            )
        payload = envelope.model
        if hashlib.sha256(payload).digest() != envelope.sha256 or not envelope.format_version:
            raise DecodeError
        message = pb.Model.FromString(payload)
        model = read_model(message)
        check(model)
    except DecodeError:
        raise ModelFileError(f"{what} is truncated or damaged. Copy or save it again.") from None
    except (ValueError, OverflowError) as error:
        raise ModelFileError(f"{what} is not a valid model: {error}.") from None
    return model, message.training


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The file's content, once its size and first bytes show that it may be a model."""
    try:
        with Path(path).expanduser().open("rb") as file:
            head = file.read(len(_PREFIX))
            _check_prefix(head, quote(path))
            check_size(os.fstat(file.fileno()).st_size, quote(path))
            return head + file.read()
    except OSError as error:
        raise ModelFileError(f"Cannot read the model {quote(path)}: {error.strerror}.") from None


def load(path: str | os.PathLike[str]) -> Model:
    """The part of a model file that scores."""
    return from_bytes(read_bytes(path), quote(path))[0]


def check_size(size: int, what: str) -> None:
    if size > MAX_BYTES:
        raise LimitError(f"{what} is larger than the limit of {MAX_BYTES >> 20:,} MiB for a model file.")


def _check_prefix(data: bytes, what: str) -> None:
    if not data.startswith(_PREFIX):
        raise ModelFileError(f"{what} is not a linkfit model file.")
