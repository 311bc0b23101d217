"""Rows on which each constant of a model shows in the prediction, for checking an export.

A linear column is a numeric one in which eta is a straight line, so that moving it steers eta to any value.
"""

import math
from collections.abc import Iterator

import numpy as np

from linkfit_scorer.expressions.operations import Operation
from linkfit_scorer.model.cells import MOST_DAYS
from linkfit_scorer.model.columns import Array, Categorical, Column, Numeric
from linkfit_scorer.model.derivation import Derivation
from linkfit_scorer.model.model import Model
from linkfit_scorer.model.ranges import SHARES
from linkfit_scorer.model.responses import Multinomial, Ordinal
from linkfit_scorer.model.terms import Curve, Patches, Piecewise, Product, Term, Varying, knots_by_column

Table = dict[str, Array]

_UNSEEN = "\N{REPLACEMENT CHARACTER} unseen"
_MOST_RANDOM_ROWS = 128
_FEWEST_RANDOM_ROWS = 4
_CELL_BUDGET = 100_000  # rows times columns of one kind of probe, so that a wide model exports quickly
_MOST_EMPTY_CELLS = 20_000  # a larger table is probed only in the cells that hold a value
_GAP_ROWS = 4  # a column is missing in one of these, so that its fill shows beside measured values
# Positions within a piece of a spline. Those near its ends show a knot that has moved a little.
_WITHIN_PIECE = np.array([0.0, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
_MODERATE_ETA = 10.0  # beyond this a probability or a rate is too near its limit to show much
_MOST_SWEPT_COLUMNS = 4
_SWEEP = np.concatenate([-np.geomspace(30, 0.1, 16), np.geomspace(0.1, 30, 16)])  # in steps of the swept column
_LABEL_CANDIDATES = 20_000
_WITH_EDGES = (Operation.CONSTANT, Operation.INTERVAL, Operation.LOOK_UP)
_RANGE_POINTS = 25
_EDGE_REPEATS = 4


def probe_rows(model: Model, offset: bool, label_margin: float = 1e-8, at_edges: bool = True) -> Table:
    """Seeded rows that reach every cell, piece, knot, fill and marker, and both sides of each label's threshold.

    `label_margin` is how near a threshold they come, in steps of a column that change eta by about 1. `at_edges`
    adds the raw values at which a derived column jumps.
    """
    if not model.inputs(offset):
        return {}
    probes = _Probes(model, offset)
    rows = _joined([probes.random(probes.count), *probes.through_terms(), *probes.with_gaps()])
    if at_edges and model.derivation:
        rows = _joined([rows, probes.at_edges()])
    rows = _joined([rows, *probes.moved_into_range(rows)])
    if model.response.classes:
        rows = _joined([rows, *probes.around_thresholds(label_margin)])
    return rows


def eta_has_response_units(model: Model) -> bool:
    """Whether eta is in the response's units, or a power of them, so that only its relative changes matter."""
    response = model.response
    return not isinstance(response, Multinomial) and response.link.traits.is_power


class _Probes:
    def __init__(self, model: Model, offset: bool) -> None:
        self.model = model
        self.offset = offset
        self.columns = model.inputs(offset)
        self.numerics = [column for column in self.columns if isinstance(column, Numeric)]
        self.count = max(_FEWEST_RANDOM_ROWS, min(_MOST_RANDOM_ROWS, _CELL_BUDGET // len(self.columns)))
        self.generator = np.random.default_rng(0)
        names = {column.name for column in self.columns}
        self.raw_terms = [term for term in model.terms if names.issuperset(term.columns)]
        # As for a smooth, the usual values of an expression's input lie between two ends.
        ranges = {name: np.array(ends) for name, ends in model.derivation.ranges.items() if name in names}
        self.knots = _knots_by_column(self.raw_terms) | ranges
        self.centers = _centers(self.raw_terms, self.numerics, self.knots)
        self.typical_eta = self._typical_eta()
        # Each column moves eta by about `unit` per step.
        self.unit = 0.2 * abs(self.typical_eta) if eta_has_response_units(model) else 1.0
        self.steps = _steps(self.raw_terms, self.numerics, self.knots, self.unit)

    def random(self, count: int) -> Table:
        """Every column varies at once, so the rows needed do not grow with the columns."""
        rows = {}
        for column in self.columns:
            if isinstance(column, Categorical):
                rows[column.name] = self.generator.choice(np.array(column.levels, object), count)
            elif column.name in self.knots:
                knots = self.knots[column.name]
                rows[column.name] = self.generator.uniform(knots.min(), knots.max(), count)
            else:
                spread = self.steps[column.name] / math.sqrt(len(self.numerics))
                distances = self.generator.uniform(0.5, 1.5, count) * self.generator.choice([-1, 1], count)
                rows[column.name] = _possible(column, self.centers[column.name] + spread * distances)
        return rows

    def through_terms(self) -> Iterator[Table]:
        """Terms that share no column share rows."""
        levels = {one.name: np.array(one.levels, object) for one in self.columns if isinstance(one, Categorical)}
        factors = [one for one in self.model.columns if isinstance(one, Categorical)]
        of_terms = {one.name: np.array(one.levels, object) for one in factors}
        groups: list[Table] = [dict(levels)]
        for term in self.raw_terms:
            if isinstance(term, Varying):
                wanted = _through_curve(term.curve)
                if term.indicator is not None:
                    count = max(map(len, wanted.values()))
                    wanted[term.by] = np.resize(of_terms[term.by][term.indicator != 0], count)
            elif not isinstance(term, Product):
                wanted = _through_curve(term)
            elif len(term.factors) > 1:
                holds_value = np.asarray(term.table.any(axis=-1))
                cells = (holds_value | (holds_value.size <= _MOST_EMPTY_CELLS)).nonzero()
                wanted = {name: of_terms[name][codes] for name, codes in zip(term.factors, cells, strict=True)}
            else:
                continue
            if free := [group for group in groups if group.keys().isdisjoint(wanted)]:
                free[0] |= wanted
            else:
                groups.append(wanted)
        for group in groups:
            if count := max(map(len, group.values()), default=0):
                yield self.random(count) | {name: np.resize(one, count) for name, one in group.items() if len(one)}

    def at_edges(self) -> Table:
        """Rows in which the inputs of expressions are at their constants and breaks, or beyond their usual range."""
        derivation = self.model.derivation
        columns = [column for column in self.numerics if column.name in derivation.ranges]
        values = {column.name: _possible(column, _edges(derivation, column.name)) for column in columns}
        count = min(_EDGE_REPEATS * max(map(len, values.values()), default=0), 10 * _CELL_BUDGET // len(self.columns))
        rows = self.random(count)
        for name, edges in values.items():
            # Most rows keep a usual value, so that one column's invalid edge seldom hides another's.
            chosen = self.generator.permutation(count)[: max(len(edges), count // _EDGE_REPEATS)]
            rows[name][chosen] = np.resize(edges, len(chosen))
        return rows

    def with_gaps(self) -> Iterator[Table]:
        """A missing value, each marker and an unseen level, in every column."""
        filled: list[tuple[str, list[object]]] = []
        skipped: list[tuple[str, object]] = []
        for column in self.columns:
            gaps = _gaps(column)
            skips = column.skip_missing if isinstance(column, Categorical) else math.isnan(column.fill)
            skipped += [(column.name, gap) for gap in gaps if skips]
            filled.append((column.name, [_UNSEEN] * isinstance(column, Categorical) + ([] if skips else gaps)))
        rows = self.random(_GAP_ROWS * max(len(gaps) for _, gaps in filled))
        for position, (name, gaps) in enumerate(filled):
            for number, gap in enumerate(gaps):
                rows[name][number * _GAP_ROWS + position % _GAP_ROWS] = gap
        yield rows
        # A skipped row shows nothing else, so each needs a row of its own.
        skipped = skipped[: 10 * _CELL_BUDGET // len(self.columns)]
        rows = self.random(len(skipped))
        for row, (name, gap) in enumerate(skipped):
            rows[name][row] = gap
        yield rows

    def moved_into_range(self, rows: Table) -> Iterator[Table]:
        """Copies of the rows on which the link is flat or clipped, with one column moved until it is not."""
        response = self.model.response
        if isinstance(response, Multinomial):
            return
        traits = response.link.traits
        if traits.is_power and not traits.needs_positive_eta:  # It is nowhere flat.
            return
        eta = self._eta(rows)
        eta_of_certainty = response.link.inverse.eta_range(*SHARES)[1] if response.classes else math.inf
        if traits.needs_positive_eta:
            target = abs(self.typical_eta)
            is_flat = eta <= 0
        elif math.isfinite(eta_of_certainty):
            target = eta_of_certainty - 1.0
            is_flat = (eta >= eta_of_certainty) | (eta < eta_of_certainty - _MODERATE_ETA)
        else:
            target = -float(np.median(response.thresholds)) if isinstance(response, Ordinal) else 0.0
            is_flat = abs(eta - target) > _MODERATE_ETA
        flat = _taken(rows, is_flat)
        # Two columns are moved in turn, since a row that probes the fill of one must be moved by the other.
        for linear_column in self._linear_columns()[:2] if is_flat.any() else ():
            values = flat[linear_column.name]
            step = self.steps[linear_column.name]
            with np.errstate(all="ignore"):
                stepped = flat | {linear_column.name: _possible(linear_column, values + step)}
                slope = (self._eta(stepped) - eta[is_flat]) / step
                moved = values + (target - eta[is_flat]) / slope
            yield _taken(flat | {linear_column.name: _possible(linear_column, moved)}, np.isfinite(moved))

    def around_thresholds(self, margin: float) -> Iterator[Table]:
        """Pairs of rows with different labels that are as alike as the columns allow."""
        if not self.numerics:
            yield self._neighbours_among_levels()
        for column in self._linear_columns()[:_MOST_SWEPT_COLUMNS] or self.numerics[:_MOST_SWEPT_COLUMNS]:
            start = self.random(1)
            step = self.steps[column.name]
            sweep = _possible(column, start[column.name][0] + step * _SWEEP)
            if column.name in self.knots:  # far beyond its knots a smooth is steep, and says nothing about real rows
                sweep = np.linspace(self.knots[column.name].min(), self.knots[column.name].max(), len(_SWEEP))
            labels = self._labels(_along(start, column, sweep))
            changes = np.flatnonzero(labels[:-1] != labels[1:])
            brackets = np.stack([sweep[changes], sweep[changes + 1]], axis=1)
            for _ in range(math.ceil(math.log(10 / margin, 16))):  # each round narrows a bracket sixteenfold
                grid = np.linspace(brackets[:, 0], brackets[:, 1], 17, axis=1)
                labels = self._labels(_along(start, column, grid.ravel())).reshape(grid.shape)
                bracket, point = np.nonzero(labels[:, :-1] != labels[:, 1:])
                brackets = np.stack([grid[bracket, point], grid[bracket, point + 1]], axis=1)
            sides = brackets + np.array([-margin, margin]) * step
            yield _along(start, column, _possible(column, sides.ravel()))

    def _neighbours_among_levels(self) -> Table:
        rows = self.random(min(_LABEL_CANDIDATES, 10 * _CELL_BUDGET // len(self.columns)))
        order = np.argsort(self._eta(rows))
        labels = self._labels(rows)[order]
        changes = np.flatnonzero(labels[:-1] != labels[1:])[:_MOST_RANDOM_ROWS]
        return _taken(rows, order[np.concatenate([changes, changes + 1])])

    def _linear_columns(self) -> list[Numeric]:
        """The columns in which eta is a straight line."""
        linear = {self.model.offset_column}
        for term in self.raw_terms:
            if isinstance(term, Product) and len(term.columns) == len(term.numerics) == 1 and term.table.any():
                linear.add(term.numerics[0])
        return [column for column in self.numerics if column.name in linear and column.name not in self.knots]

    def _typical_eta(self) -> float:
        middle = {
            column.name: np.array([column.levels[0] if isinstance(column, Categorical) else self.centers[column.name]])
            for column in self.columns
        }
        return float(np.nan_to_num(self._eta(middle)[0])) or 1.0

    def _eta(self, rows: Table) -> Array:
        return self.model.linear_predictor(self.model.encode(rows, offset=self.offset))[0]

    def _labels(self, rows: Table) -> Array:
        return self.model.score(rows, offset=self.offset).predict


def _through_curve(curve: Curve) -> Table:
    if isinstance(curve, Piecewise):
        return {curve.column: _along_pieces(curve.breaks)}
    if not isinstance(curve, Patches):
        return knots_by_column(curve)
    if len(curve.axes) == 1:
        return {curve.columns[0]: _along_pieces(curve.axes[0].breaks)}
    # One row lies in each patch, at a position at which every power shows.
    within = [axis.origins + axis.widths * np.append(-0.6, np.full(len(axis.breaks), 0.6)) for axis in curve.axes]
    return {name: grid.ravel() for name, grid in zip(curve.columns, np.meshgrid(*within), strict=True)}


def _knots_by_column(terms: list[Term]) -> Table:
    curves = [term.curve if isinstance(term, Varying) else term for term in terms if not isinstance(term, Product)]
    return {name: knots for curve in curves for name, knots in knots_by_column(curve).items() if len(knots)}


def _centers(terms: list[Term], numerics: list[Numeric], knots: Table) -> dict[str, float]:
    """A usual value of each numeric column, as far as the model shows one."""
    centers = {column.name: 0.0 if math.isnan(column.fill) else column.fill for column in numerics}
    for term in terms:
        if isinstance(term, Product):
            centers |= {name: center for name, center in zip(term.numerics, term.centers, strict=True) if center}
    return centers | {name: float(np.median(values)) for name, values in knots.items()}


def _steps(terms: list[Term], numerics: list[Numeric], knots: Table, unit: float) -> dict[str, float]:
    """For each numeric column, the change that moves its steepest term by about `unit`."""
    steps: dict[str, float] = {}
    for term in terms:
        if isinstance(term, Product) and term.numerics and (steepest := float(abs(term.table).max())):
            step = (unit / steepest) ** (1 / len(term.numerics))
            steps |= {name: min(step, steps.get(name, math.inf)) for name in term.numerics}
    steps |= {name: 0.1 * float(np.ptp(values)) or 1.0 for name, values in knots.items()}
    return {column.name: steps.get(column.name, unit) for column in numerics}


def _edges(derivation: Derivation, name: str) -> Array:
    lowest, highest = derivation.ranges[name]
    span = highest - lowest or 1.0
    graphs = [derived.graph for derived in derivation.derived if name in derived.sources]
    nodes = [node for graph in graphs for node in graph.nodes if node.operation in _WITH_EDGES]
    constants = np.concatenate([[0.0, 1.0], *(np.ravel(node.attribute) for node in nodes)])
    edges = np.concatenate([constants, -constants])  # Bands that are closed on the right hold their breaks negated.
    across = np.linspace(lowest - span / 4, highest + span / 4, _RANGE_POINTS)
    near_lowest = lowest + span * np.geomspace(1e-6, 1, _RANGE_POINTS)  # where the bands of a logarithm crowd
    is_near = (edges >= lowest - span) & (edges <= highest + span)
    return np.unique(np.concatenate([edges[is_near], across, across.round(), near_lowest, [0.0, lowest, highest]]))


def _along_pieces(breaks: Array) -> Array:
    """Points in every piece, and in the two beyond the outer knots."""
    if not len(breaks):
        return np.zeros(0)
    beyond = 0.2 * float(np.ptp(breaks)) or 1.0
    edges = np.concatenate([[breaks[0] - beyond], breaks, [breaks[-1] + beyond]])
    return (edges[:-1, None] + np.diff(edges)[:, None] * _WITHIN_PIECE).ravel()


def _gaps(column: Column) -> list[object]:
    return ["", *column.markers] if isinstance(column, Categorical) else [math.nan, *column.marker_numbers]


def _possible(column: Numeric, values: Array) -> Array:
    return np.clip(values, -MOST_DAYS, MOST_DAYS) if column.is_date else values


def _along(start: Table, column: Numeric, values: Array) -> Table:
    """Copies of one row that differ only in this column."""
    return {name: np.repeat(cell, len(values)) for name, cell in start.items()} | {column.name: values}


def _taken(rows: Table, chosen: Array) -> Table:
    return {name: values[chosen] for name, values in rows.items()}


def _joined(tables: list[Table]) -> Table:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
