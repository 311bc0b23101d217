"""Turn a model into a file that scores without linkfit. The file's suffix picks the format."""

import os
from importlib import import_module
from pathlib import Path

from linkfit_scorer.atomic import replacing
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.model.model import Model
from linkfit_scorer.model.reasons import check_reasons
from linkfit_scorer.names import listing, quote

# Each module has `render(model, offset) -> bytes`, and is imported only when used.
FORMATS = {"onnx": "onnx", "py": "python", "sql": "sql", "csv": "rating_table", "xlsx": "workbook"}
_WITH_REASONS = ("onnx", "py", "sql")


def render(model: Model, format: str, *, offset: bool = True, float32: bool = False, reasons: int = 0) -> bytes:
    """`offset=False` leaves the offset out. `float32` is for ONNX runtimes without strings or doubles."""
    if format not in FORMATS:
        raise ParameterError(f"Cannot export to {quote(format)}. Use a file that ends in one of {listing(FORMATS)}.")
    if float32 and format != "onnx":
        raise ParameterError("float32 applies only to ONNX exports.")
    if reasons:
        check_reasons(model, reasons)
        if format not in _WITH_REASONS or float32:
            raise ParameterError(f"reasons applies only to the exports {listing(_WITH_REASONS)}, and not with float32.")
    exporter = import_module(f"{__name__}.{FORMATS[format]}")
    options = {name: value for name, value in (("float32", float32), ("reasons", reasons)) if value}
    return exporter.render(model, offset, **options)


def format_of(path: str | os.PathLike[str]) -> str:
    return Path(path).suffix.lower().removeprefix(".")


def export(
    model: Model, path: str | os.PathLike[str], *, offset: bool = True, float32: bool = False, reasons: int = 0
) -> None:
    content = render(model, format_of(path), offset=offset, float32=float32, reasons=reasons)
    with replacing(path) as file:
        file.write(content)
