"""The error for a name that H2O has and this layer does not."""

from linkfit_scorer.errors import UnsupportedError


class _NoSuchName(UnsupportedError, AttributeError):
    """It is also an AttributeError, so that hasattr works."""


def unsupported(owner: str, name: str, way_out: str = "docs/migration.md lists what is.") -> Exception:
    return _NoSuchName(f"{owner}.{name} is not supported by linkfit. {way_out}")


def no_java(name: str) -> Exception:
    return UnsupportedError(
        f'{name} is not supported, since linkfit has no Java. Use model.export("model.onnx"), which ONNX Runtime '
        'scores on the JVM; or export to "model.py" or "model.sql".'
    )
