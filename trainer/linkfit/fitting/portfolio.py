"""What a record keeps of the mix of its training rows, for tariffs, scorecards, reasons and stability."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from linkfit.arrays import Array
from linkfit.columns.roles import Roles, response_of, uniform
from linkfit.data.chunk import Cells, Chunk, as_floats
from linkfit.deferred import Deferred, WithDeferredEntries
from linkfit.engine.executors.base import Shards
from linkfit.engine.executors.local import LocalShards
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


def with_portfolio_tables(record: Record, training: Training) -> Record:
    """A fit only copies a sample of the rows. What follows from that is computed when it is first needed."""
    names = _raw_columns(record, training)
    is_profiled = not training.specification.sparse_columns and len(names) <= MOST_PROFILED_COLUMNS
    sample = _sample(names, training) if is_profiled else None
    has_totals = record.has_log_link or len(record.design.classes) == 2
    has_all_rows = sample is not None and sum(sample.each(_count)) == training.rows.count
    if has_totals and not has_all_rows:
        tables = _factor_tables(record) if training.specification.columns or record.random else []
        record = record.adding(tables={"level_totals": _level_totals(record, tables, training.rows.chunks)})
    if sample is None:
        return record
    further = Deferred(partial(_from_sample, record, sample, has_totals and has_all_rows))
    return replace(record, tables=WithDeferredEntries(record.tables, further))


def _raw_columns(record: Record, training: Training) -> list[str]:
    if training.specification.sparse_columns:
        return []
    design = record.design
    scored = [*design.inputs, *(group.factor.name for group in record.random), *filter(None, [design.roles.offset])]
    return list(dict.fromkeys([*scored, *design.derivation.sources_of(scored)]))


def _from_sample(record: Record, sample: Shards[Chunk], wants_totals: bool) -> tuple[tuple[str, Table], ...]:
    tables = {"level_totals": _level_totals(record, _factor_tables(record), sample)} if wants_totals else {}
    model = record.model
    if model.terms:
        columns = _joined(model.inputs(), sample)
        rows = model.encode(columns)
        if rows.count:
            tables["training_shares"] = _shares(model, columns, rows)
        if rows.count and len(model.intercept) == 1 and len(model.response.classes) <= 2:
            tables["best_contributions"] = _best_contributions(model, rows)
    return tuple(tables.items())


def _level_totals(record: Record, tables: list[list[Categorical]], chunks: Shards[Chunk]) -> Table:
    """For each cell of each term's factors: its exposure and, with two classes, the weight of the second."""
    names = [tuple(factor.name for factor in factors) for factors in tables]
    of_chunk = partial(_totals, tables, record.design.roles, record.design.classes, record.has_log_link)
    totals = chunks.sum(of_chunk)
    return {"factors": [(), *names], "totals": [totals[k] for k in range(len(names) + 1)]}


def _factor_tables(record: Record) -> list[list[Categorical]]:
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
        positions = np.add(coded.codes, 1, dtype=np.intp)
        amounts = [np.bincount(positions, amount, count + 1) for amount in amounts]
        used = np.flatnonzero(amounts[0])
        amounts = [amount[used] for amount in amounts]
        cells = [Coded(used - 1, coded.levels)]
    shape = [len(factor.levels) + 1 for factor in factors]
    codes = [factor.encode(given).values for factor, given in zip(factors, cells, strict=True)]
    positions = np.ravel_multi_index(codes, shape)
    padded = np.array([np.bincount(positions, amount, math.prod(shape)).reshape(shape) for amount in amounts], float)
    return padded[(slice(None), *[slice(-1)] * len(shape))]


def _sample(names: list[str], training: Training) -> Shards[Chunk]:
    """Copy one random row from each run of rows. It is the same however they are sharded."""
    stride = math.ceil(training.rows.count / max(_SAMPLED_VALUES // max(len(names), 1), _FEWEST_SAMPLED_ROWS))
    kept = [*names, *training.roles.names]
    if stride == 1:
        return LocalShards(training.rows.chunks.each(partial(_sampled, kept, None)))
    runs = np.arange(math.ceil(training.rows.source_count / stride))
    wanted = runs * stride + (uniform(runs, seed=0) * stride).astype(np.intp)
    return LocalShards(training.rows.chunks.each(partial(_sampled, kept, wanted)))


def _sampled(names: list[str], wanted: Array | None, chunk: Chunk) -> Chunk:
    columns = {name: chunk.columns[name] for name in names if name in chunk.columns}
    if wanted is None or not chunk.count:
        return Chunk({name: _copied(cells) for name, cells in columns.items()}, chunk.count)
    if chunk.rows is None:
        rows = wanted[slice(*wanted.searchsorted([chunk.first_row, chunk.first_row + chunk.count]))] - chunk.first_row
    else:
        found = np.searchsorted(chunk.rows, wanted).clip(max=chunk.count - 1)
        rows = found[chunk.rows[found] == wanted]
    return Chunk({name: cells[rows] for name, cells in columns.items()}, len(rows))


def _copied(cells: Cells) -> Cells:
    return Coded(cells.codes.copy(), cells.levels) if isinstance(cells, Coded) else cells.copy()


def _count(chunk: Chunk) -> int:
    return chunk.count


def _joined(columns: tuple[Column, ...], sample: Shards[Chunk]) -> dict[str, Array | Coded]:
    chunks = list(sample.each(lambda chunk: chunk.columns))
    joined: dict[str, Array | Coded] = {}
    for column in columns:
        parts = [chunk[column.name] for chunk in chunks]
        if isinstance(column, Categorical):
            joined[column.name] = Coded(np.maximum(np.concatenate(list(map(column.codes, parts))), -1), column.levels)
        else:
            joined[column.name] = np.concatenate(list(map(as_floats, parts)))
    return joined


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
