"""The errors that linkfit raises on purpose. Each names the gRPC status that reports it."""


class LinkfitError(Exception):
    """The message of this error, and of every subclass, is meant for the user."""

    status = "INVALID_ARGUMENT"


class DataError(LinkfitError, ValueError):
    """The rows or the file cannot be used as they are."""


class ParameterError(LinkfitError, ValueError):
    """A parameter is unknown, out of range, or at odds with another."""


class UnsupportedError(LinkfitError, NotImplementedError):
    """The request makes sense, but linkfit does not offer it."""


class ModelFileError(LinkfitError):
    """The bytes are not a whole model that this release can read."""


class NotFoundError(LinkfitError):
    """The model, version, frame or job does not exist."""

    status = "NOT_FOUND"


class AccessError(LinkfitError):
    """The server does not allow the request, whoever makes it."""

    status = "PERMISSION_DENIED"


class AuthenticationError(LinkfitError):
    """The request has no valid token."""

    status = "UNAUTHENTICATED"


class StateError(LinkfitError):
    """The thing asked for is not in a state that allows the request."""

    status = "FAILED_PRECONDITION"


class LimitError(LinkfitError):
    """A stated limit, the memory or the disk would be exceeded."""

    status = "RESOURCE_EXHAUSTED"


class UnavailableError(LinkfitError):
    """A server or a registry cannot be reached. The same request may succeed later."""

    status = "UNAVAILABLE"


class InternalError(LinkfitError):
    """A server or a job failed for a reason other than its input."""

    status = "INTERNAL"


class ScoringWarning(UserWarning):
    """Rows were scored, but most likely not as the caller meant."""


def error_for(status: str, message: str) -> LinkfitError:
    """Rebuild an error that crossed the network as a status name and a message."""
    if status == LinkfitError.status:
        return LinkfitError(message)
    kinds = {kind.status: kind for kind in LinkfitError.__subclasses__()}
    return kinds.get(status, InternalError)(message)
