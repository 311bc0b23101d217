"""The Python exporter: the model's columns, tables and formulas, then the few functions that read a row."""

import ast
import inspect
import math
import pprint
import warnings
from types import ModuleType
from typing import Any

import numpy as np

from linkfit_exporters import python_runtime
from linkfit_exporters.check import Outputs, require_agreement, with_dates_as_text
from linkfit_exporters.graphs import derived_graph, reasons_graph, response_graph, terms_graph
from linkfit_exporters.probes import probe_rows
from linkfit_exporters.python_code import PythonWriter
from linkfit_scorer import __version__
from linkfit_scorer.model import cells
from linkfit_scorer.model.columns import Categorical, Column, Numeric
from linkfit_scorer.model.model import Model, output_names
from linkfit_scorer.model.reasons import reason_names

_HEADER = f'''"""A model exported by linkfit {__version__}. It needs Python 3.11 and nothing else.

Call predict(row) with a dict of column values, or score CSV from standard input:

    python this_file.py [--no-offset] < rows.csv
"""
'''
_DOCSTRINGS = {
    "derived": "Whether the row is skipped, each derived column's value, and whether each expression is invalid.",
    "terms": "The intercept plus the terms, for each linear predictor.",
    "reasons": "The position of each reason among the columns, or -1.",
    "response": "The mean, or the label's index and the probabilities.",
}


def render(model: Model, offset: bool = True, reasons: int = 0) -> bytes:
    source = _write(model, offset, reasons)
    _verify(source, model, offset)
    return source.encode()


def _verify(source: str, model: Model, offset: bool) -> None:
    """Runs the very text that will be written. Names and levels are in it only as literals."""
    exported: dict[str, Any] = {"__name__": "exported"}
    exec(compile(source, "<export>", "exec"), exported)
    probes, cells = with_dates_as_text(model, probe_rows(model, offset))
    rows = [dict(zip(cells, row, strict=True)) for row in zip(*cells.values(), strict=True)] or [{}]
    with warnings.catch_warnings(action="ignore"):  # Some probes are invalid on purpose.
        results = [list(exported["predict"](row).values()) for row in rows]
    first_number = 1 if model.response.classes else 0
    values = np.array([result[first_number : 1 + len(model.response.classes)] for result in results], float)
    require_agreement(Outputs(values, [result[0] for result in results]), model, probes, offset, "Python file")


def _write(model: Model, offset: bool, reasons: int) -> str:
    predictors = {column.name: _column(column, model) for column in model.inputs(offset=False)}
    data: dict[str, Any] = {
        "columns": predictors,
        "offset": model.offset_column if offset else None,
        "offset_columns": {one.name: _column(one, model) for one in model.inputs(offset) if one.name not in predictors},
        "classes": list(model.response.classes),
        "outputs": output_names(model.response.classes) + reason_names(reasons),
    }
    writer = PythonWriter({column.name: column.levels for column in model.columns if isinstance(column, Categorical)})
    functions = {}
    of_terms = model.derived_columns(offset=False)
    of_offset = model.derived_columns(offset)[len(of_terms) :]
    for name, columns in (("derived", of_terms), ("derived_offset", of_offset)):
        if columns:
            graph, may_be_invalid = derived_graph(model, columns)
            levels = {column.name: list(column.levels) if isinstance(column, Categorical) else [] for column in columns}
            data[name] = {"columns": levels, "may_be_invalid": may_be_invalid}
            functions[name] = writer.function(f"_{name}", "raw", _DOCSTRINGS["derived"], graph)
    functions["terms"] = writer.function("_terms", "x", _DOCSTRINGS["terms"], terms_graph(model))
    functions["response"] = writer.function("_response", "eta", _DOCSTRINGS["response"], response_graph(model))
    if reasons:
        data["reasons"] = list(model.best_contributions)
        functions["reasons"] = writer.function("_reasons", "x", _DOCSTRINGS["reasons"], reasons_graph(model, reasons))
    formulas = ", ".join(f'"{name}": _{name}' for name in functions)
    sources = [_source(cells), _source(python_runtime)]
    import_lines = {"import bisect"}.union(*(imports for imports, _ in sources))  # The formulas of splines call it.
    parts = [
        _HEADER,
        "\n".join(sorted(import_lines, key=lambda line: (line.startswith("from"), line))),
        # repr() escapes whatever names and levels hold, so they can only ever be data.
        "\nMODEL = " + pprint.pformat(data, width=110, compact=True, sort_dicts=False) + "\n",
        *(f"{table}\n" for table in writer.tables),
        *(f"\n{function}\n" for function in functions.values()),
        f"\nFORMULAS = {{{formulas}}}\n",
        "\n\n\n".join(body for _, body in sources),
        '\n\nif __name__ == "__main__":\n    main()\n',
    ]
    return "\n".join(parts)


def _source(module: ModuleType) -> tuple[set[str], str]:
    """A module's imports from the standard library, and the code that follows them and its empty MODEL and FORMULAS."""
    source = inspect.getsource(module)
    imports = set()
    end = 0
    for statement in ast.parse(source).body:
        line = ast.unparse(statement)
        if line.startswith(("import ", "from ", "MODEL:", "FORMULAS:")):
            end = statement.end_lineno or end
        if line.startswith(("import ", "from ")) and "linkfit" not in line:
            imports.add(line)
    return imports, "\n".join(source.splitlines()[end:]).strip()


def _column(column: Column, model: Model) -> dict[str, Any]:
    return _reading(column) | ({"for_derived": True} if column.name in model.derivation.inputs_by_name else {})


def _reading(column: Column) -> dict[str, Any]:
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
