"""What a record keeps of the mix of its training rows, for tariffs, scorecards, reasons and stability."""

import math
from functools import partial

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.roles import Roles, response_of, uniform
from linkfit.data.chunk import Chunk, as_floats
from linkfit.fitting.training import Training
from linkfit.results.bins import bins_of, decile_edges, score_of
from linkfit.results.groups import groups_of
from linkfit.results.record import Record, Table
from linkfit_scorer.model.columns import Categorical, Coded, Column
from linkfit_scorer.model.model import Model, Rows
from linkfit_scorer.model.reasons import contributions_by_column
from linkfit_scorer.model.terms import Product, Term

MOST_PROFILED_COLUMNS = 1000
_SAMPLED_VALUES = 200_000
_FEWEST_SAMPLED_ROWS = 5000
_ROUNDING = 1e-12  # A score that ties with a decile stays below it on a machine that rounds otherwise.


def portfolio_tables(record: Record, training: Training) -> dict[str, Table]:
    tables = {}
    if record.has_log_link or len(record.design.classes) == 2:
        tables["level_totals"] = _level_totals(record, training)
    if training.specification.sparse_columns:
        return tables
    model = record.model
    if model.terms and len(model.inputs()) <= MOST_PROFILED_COLUMNS:
        sample = _sample(model, training)
        rows = model.encode(sample)
        if rows.count:
            tables["training_shares"] = _shares(model, sample, rows)
        if rows.count and len(model.intercept) == 1 and len(model.response.classes) <= 2:
            tables["best_contributions"] = _best_contributions(model, rows)
    return tables


def _level_totals(record: Record, training: Training) -> Table:
    """For each cell of each term's factors: its exposure and, with two classes, the weight of the second."""
    tables = _factor_tables(record, training)
    names = [tuple(factor.name for factor in factors) for factors in tables]
    of_chunk = partial(_totals, tables, training.roles, record.design.classes, record.has_log_link)
    totals = training.rows.chunks.sum(of_chunk)
    return {"factors": [(), *names], "totals": [totals[k] for k in range(len(names) + 1)]}


def _factor_tables(record: Record, training: Training) -> list[list[Categorical]]:
    if not training.specification.columns and training.specification.sparse_columns:
        return []  # That spares making a term for each column of the matrix.
    columns = {column.name: column for column in record.model.columns if isinstance(column, Categorical)}
    names = [term.factors for term in record.model.terms if isinstance(term, Product) and term.factors]
    names += [(group.factor.name,) for group in groups_of(record)]
    return [[columns[name] for name in factors] for factors in dict.fromkeys(names)]


def _totals(
    tables: list[list[Categorical]], roles: Roles, classes: tuple[str, ...], has_log_link: bool, chunk: Chunk
) -> dict[int, Array]:
    """The first entry is of all rows."""
    weights = roles.weights_of(chunk)
    exposure = np.ones(chunk.count) if weights is None else weights
    if has_log_link and (offset := roles.offset_of(chunk)) is not None:
        exposure = exposure * np.exp(offset)
    amounts = [exposure, exposure * response_of(chunk, roles.y, classes)] if classes else [exposure]
    totals = [np.array([amount.sum() for amount in amounts])]
    totals += [_by_cell(factors, chunk, amounts) for factors in tables]
    return dict(enumerate(totals))


def _by_cell(factors: list[Categorical], chunk: Chunk, amounts: list[Array]) -> Array:
    """Return (amounts, levels of each factor...). A missing value counts where the model imputes it."""
    cells = [chunk.columns[factor.name] for factor in factors]
    if len(cells) == 1 and isinstance(coded := cells[0], Coded):  # Its levels are far fewer to encode than its rows.
        count = len(coded.levels)
        positions = coded.codes.astype(np.intp)
        positions += 1
        amounts = [np.bincount(positions, amount, count + 1) for amount in amounts]
        cells = [Coded(np.arange(-1, count), coded.levels)]
    shape = [len(factor.levels) + 1 for factor in factors]
    codes = [factor.encode(given).values for factor, given in zip(factors, cells, strict=True)]
    positions = np.ravel_multi_index(codes, shape)
    padded = np.array([np.bincount(positions, amount, math.prod(shape)).reshape(shape) for amount in amounts], float)
    return padded[(slice(None), *[slice(-1)] * len(shape))]


def _sample(model: Model, training: Training) -> dict[str, Array | Coded]:
    """Return the raw columns of one random row from each run of rows. It is the same however they are sharded."""
    columns = model.inputs()
    stride = math.ceil(training.rows.count / max(_SAMPLED_VALUES // len(columns), _FEWEST_SAMPLED_ROWS))
    runs = np.arange(math.ceil(training.rows.source_count / stride))
    wanted = runs * stride + (uniform(runs, seed=0) * stride).astype(np.intp) if stride > 1 else None
    parts = zip(*training.rows.chunks.each(partial(_sampled, columns, wanted)), strict=True)
    return {
        column.name: Coded(values, column.levels) if isinstance(column, Categorical) else values
        for column, values in zip(columns, map(np.concatenate, parts), strict=True)
    }


def _sampled(columns: tuple[Column, ...], wanted: Array | None, chunk: Chunk) -> list[Array]:
    rows: Array | slice = slice(None)
    if wanted is not None and chunk.count:
        positions = chunk.row_positions()
        found = np.searchsorted(positions, wanted).clip(max=chunk.count - 1)
        rows = found[positions[found] == wanted]
    return [
        np.maximum(column.codes(cells), -1) if isinstance(column, Categorical) else as_floats(cells)
        for column in columns
        for cells in [chunk.columns[column.name][rows]]
    ]


def _shares(model: Model, sample: dict[str, Array | Coded], rows: Rows) -> Table:
    """Count the rows in the bins of each raw column, and then in those of the score."""
    edges = []
    counts = []
    for column in model.inputs(offset=False):
        values = sample[column.name]
        edges.append(np.zeros(0) if isinstance(values, Coded) else decile_edges(values))
        counts.append(bins_of(column, values, edges[-1]))
    scores = score_of(model, rows)
    score_edges = decile_edges(scores)
    edges.append(score_edges + _ROUNDING * abs(score_edges))
    counts.append(bins_of(None, scores, edges[-1]))
    return {"edges": edges, "counts": counts}


def _best_contributions(model: Model, rows: Rows) -> Table:
    """Return each raw column's share of the linear predictor where the prediction is lowest."""
    best_of = np.max if model.higher_is_better else np.min
    shares = contributions_by_column(model, rows.data)
    best = {name: float(best_of(share)) for name, share in shares.items()}
    # A rare level may be missing from the sample. Where a column has just its own table, that gives its best exactly.
    terms: dict[str, list[Term]] = {name: [] for name in shares}
    for term in model.terms:
        for name in model.derivation.sources_of(term.columns):
            terms[name].append(term)
    for name, (term, *others) in terms.items():
        if others or not isinstance(term, Product) or term.numerics or len(term.factors) > 1:
            continue
        if model.derivation.sources_of(term.columns) == [name]:
            best[name] = float(best_of(term.table))
    return {"column": list(best), "contribution": list(best.values())}
