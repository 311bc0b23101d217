"""The Python exporter: the model as plain data, followed by the few functions that score it."""

import ast
import inspect
import math
import pprint
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np

from linkfit_exporters import python_runtime
from linkfit_exporters.check import Outputs, require_agreement, with_dates_as_text
from linkfit_exporters.probes import probe_rows
from linkfit_scorer import __version__
from linkfit_scorer.model import cells
from linkfit_scorer.model.columns import Column, Numeric
from linkfit_scorer.model.model import Model, output_names
from linkfit_scorer.model.responses import Binary, Multinomial, Ordinal, Response
from linkfit_scorer.model.terms import Piecewise, Product, Term

_HEADER = f'''"""A model exported by linkfit {__version__}. It needs Python 3.11 and nothing else.

Call predict(row) with a dict of column values, or score CSV from standard input:

    python this_file.py [--no-offset] < rows.csv
"""
'''


def render(model: Model, offset: bool = True) -> bytes:
    source = _write(model, offset)
    _verify(source, model, offset)
    return source.encode()


def _verify(source: str, model: Model, offset: bool) -> None:
    """Runs the very text that will be written. Names and levels are in it only as literals."""
    exported: dict[str, Any] = {"__name__": "exported"}
    exec(compile(source, "<export>", "exec"), exported)
    probes, cells = with_dates_as_text(model, probe_rows(model, offset))
    rows = [dict(zip(cells, row, strict=True)) for row in zip(*cells.values(), strict=True)] or [{}]
    results = [list(exported["predict"](row).values()) for row in rows]
    first_number = 1 if model.response.classes else 0
    values = np.array([result[first_number:] for result in results], float)
    require_agreement(Outputs(values, [result[0] for result in results]), model, probes, offset, "Python file")


def _write(model: Model, offset: bool) -> str:
    inputs = {column.name: _column(column) for column in model.inputs(offset)}
    data = {
        "columns": {column.name: _column(column) for column in model.columns},
        "offset": model.offset_column if offset else None,
        "offset_input": inputs[model.offset_column] if offset and model.offset_column else None,
        "intercept": model.intercept.tolist(),
        "terms": [_term(term, model) for term in model.terms],
        "response": _response(model.response),
        "outputs": output_names(model.response.classes),
    }
    sources = [_source(cells), _source(python_runtime)]
    imports, bodies = [own for own, _ in sources], [body for _, body in sources]
    parts = [
        _HEADER,
        "\n".join(sorted(set().union(*imports), key=lambda line: (line.startswith("from"), line))),
        # repr() escapes whatever names and levels hold, so they can only ever be data.
        "\nMODEL = " + pprint.pformat(data, width=110, compact=True, sort_dicts=False) + "\n",
        "\n\n\n".join(bodies),
        '\n\nif __name__ == "__main__":\n    main()\n',
    ]
    return "\n".join(parts)


def _source(module: ModuleType) -> tuple[set[str], str]:
    """A module's imports from the standard library, and the code that follows them and its stand-in for MODEL."""
    source = inspect.getsource(module)
    imports, end = set(), 0
    for statement in ast.parse(source).body:
        line = ast.unparse(statement)
        if line.startswith(("import ", "from ", "MODEL:")):
            end = statement.end_lineno or end
        if line.startswith(("import ", "from ")) and "linkfit" not in line:
            imports.add(line)
    return imports, "\n".join(source.splitlines()[end:]).strip()


def _column(column: Column) -> dict[str, Any]:
    if isinstance(column, Numeric):
        fill = None if math.isnan(column.fill) else column.fill
        return {
            "fill": fill,
            "is_date": column.is_date,
            "markers": list(column.markers),
            "decimal_comma": column.decimal_comma,
        }
    return {
        "levels": {level: code for code, level in enumerate(column.levels)},
        "fill": None if column.fill is None else column.levels[column.fill],
        "skip_missing": column.skip_missing,
        "decimal_comma": column.decimal_comma,
        "markers": list(column.markers),
    }


def _term(term: Term, model: Model) -> dict[str, Any]:
    if isinstance(term, Product):
        numerics = list(zip(term.numerics, term.centers, strict=True))
        table = dict(_cells(term, model))
        return {"kind": "product", "factors": list(term.factors), "numerics": numerics, "table": table}
    if isinstance(term, Piecewise):
        arrays = {name: getattr(term, name).tolist() for name in ("breaks", "origins", "widths", "coefficients")}
        return {"kind": "piecewise", "column": term.column, **arrays}
    arrays = {name: getattr(term, name).tolist() for name in ("shifts", "scales", "knots", "powers", "coefficients")}
    return {"kind": "radial", "columns": list(term.columns), **arrays}


def _cells(term: Product, model: Model) -> Iterator[tuple[tuple[str, ...], list[float]]]:
    if not term.factors:
        yield (), term.table.tolist()
        return
    levels = {column.name: column.levels for column in model.columns if not isinstance(column, Numeric)}
    for cell in zip(*abs(term.table).sum(axis=-1).nonzero(), strict=True):
        yield tuple(levels[name][i] for name, i in zip(term.factors, cell, strict=True)), term.table[cell].tolist()


def _response(response: Response) -> dict[str, Any]:
    data: dict[str, Any] = {"kind": type(response).__name__.lower(), "classes": list(response.classes)}
    if not isinstance(response, Multinomial):
        data |= {"link": response.link.name, "power": float(response.link.power)}
    if isinstance(response, Binary):
        data["threshold"] = float(response.threshold)
    if isinstance(response, Ordinal):
        data["thresholds"] = [float(threshold) for threshold in response.thresholds]
    return data
