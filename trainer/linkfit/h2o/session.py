"""H2O's module-level functions. There is no cluster, so those that manage one do nothing."""

import os
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from linkfit.data.options import ReadOptions
from linkfit.data.read import read
from linkfit.data.source import Source
from linkfit.estimators.catalog import load
from linkfit.h2o.frame import H2OFrame, type_options
from linkfit.h2o.models import MODELS, H2OModel, wrap
from linkfit.h2o.unsupported import no_java
from linkfit_exporters.spreadsheet import as_text
from linkfit_scorer.atomic import replacing
from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.names import quote


def init(url: str | None = None, ip: str | None = None, port: int | None = None, **settings: Any) -> None:
    """Models are fitted in this process. Settings of the JVM, such as its memory, have nothing to apply to."""
    if url is not None or ip not in (None, "localhost", "127.0.0.1"):
        raise UnsupportedError("linkfit.h2o cannot connect to a cluster. For remote training use linkfit.Client.")


connect = init


def shutdown(prompt: bool = False) -> None:
    remove_all()


def cluster() -> Any:
    return SimpleNamespace(shutdown=shutdown)


def no_progress() -> None:
    """Progress shows only on a terminal, and leaves no trace there."""


show_progress = no_progress


def remove(thing: Any) -> None:
    """Forget a model, given itself or its id. A frame needs no removing, since it goes with its last variable."""
    if isinstance(thing, H2OModel):
        MODELS.pop(thing.model_id, None)
    elif isinstance(thing, str):
        MODELS.pop(thing, None)


def remove_all() -> None:
    MODELS.clear()


def import_file(
    path: Any, destination_frame: str | None = None, header: int = 0, sep: str | None = None,
    col_names: list[str] | None = None, col_types: Any = None, na_strings: list[str] | None = None,
) -> H2OFrame:  # fmt: skip
    """`header` is 1 if there is one, -1 if not, and 0 to have it guessed."""
    has_header = header > 0 if header else None
    options = {"sep": sep, "header": has_header, "missing": na_strings}
    names = Source(path, ReadOptions.of(options)).names if col_types else []
    if col_names and isinstance(col_types, dict):
        col_types = [col_types.get(name) for name in col_names]
    data = read(path, **options, **type_options(col_types, names))
    if data.index.name is not None:  # H2O has no index, so a named one becomes a column.
        data = data.reset_index()
    if col_names:
        data = data.set_axis(col_names, axis=1)
    return H2OFrame.over(data, destination_frame)


upload_file = import_file


def export_file(
    frame: H2OFrame, path: str, force: bool = False, sep: str = ",", header: bool = True, format: str = "csv"
) -> None:
    _check_free(path, force)
    if format not in ("csv", "parquet"):
        raise ParameterError('format must be "csv" or "parquet".')
    with replacing(path) as file:
        if format == "parquet":
            frame.data.to_parquet(file, index=False)
        else:
            _safe_for_spreadsheets(frame).to_csv(file, sep=sep, header=header, index=False)


def _safe_for_spreadsheets(frame: H2OFrame) -> Any:
    """Escape the names and levels that a spreadsheet would run as formulas."""
    factors = [name for name, kind in frame.types.items() if kind == "enum"]
    texts = {name: frame.data[name].map(as_text, na_action="ignore") for name in factors}
    return frame.data.assign(**texts).rename(columns=as_text)


def save_model(model: H2OModel, path: str = "", force: bool = False, filename: str | None = None) -> str:
    """Save the model in the folder `path`, and return the file's path."""
    folder = Path(path or ".").expanduser().absolute()
    target = folder / (filename or str(model.model_id).replace(os.sep, "_"))
    _check_free(target, force)
    target.parent.mkdir(parents=True, exist_ok=True)
    return model.native.save(target)


def load_model(path: str) -> H2OModel:
    return wrap(load(path))


def download_pojo(model: H2OModel, path: str = "", **options: Any) -> None:
    raise no_java("download_pojo")


def _check_free(path: str | Path, force: bool) -> None:
    if Path(path).exists() and not force:
        raise ParameterError(f"{quote(path)} exists. Set force=True to replace it.")
