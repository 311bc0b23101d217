"""A logistic model as points: score = points + pdo log2(odds of the first class / odds)."""

import math
from dataclasses import replace
from numbers import Real

import numpy as np

from linkfit.arrays import Array
from linkfit.rating.assembly import assembled
from linkfit.rating.tariff import TariffTerm, tariff_of
from linkfit.results.record import Record, Table
from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.model.links import Link
from linkfit_scorer.model.model import Model
from linkfit_scorer.model.ranges import MeanRange
from linkfit_scorer.model.responses import Binary, Regression
from linkfit_scorer.model.terms import Product
from linkfit_scorer.names import listing, quote

SCORECARD = "scorecard"
_ROWS_OF_ABSENT_CLASS = 0.5  # in a band that has only the other class, so that its weight of evidence is finite


def scorecard(record: Record, points: float, odds: float, pdo: float, rounded: bool) -> Record:
    for name, value, lowest in (("points", points, -math.inf), ("odds", odds, 0), ("pdo", pdo, 0)):
        if not (isinstance(value, Real) and lowest < value < math.inf):
            raise ParameterError(f"{name} must be a finite number{' above 0' * (lowest == 0)}, not {quote(value)}.")
    model = record.model
    if not (isinstance(model.response, Binary) and model.response.link.name == "logit") or model.offset_column:
        raise UnsupportedError("A scorecard needs a model of two classes, with the logit link and without an offset.")
    slopes = [term.name for term in tariff_of(record, "A scorecard")[1:] if not term.is_lookup]
    if rounded and slopes:
        raise UnsupportedError(f"Whole points need bands, but {listing(slopes)} has a slope. Use band() or cut().")
    settings = {"points": float(points), "odds": float(odds), "pdo": float(pdo), "rounded": bool(rounded)}
    return assembled(_in_points(model, settings), [record], **settings)


def _as_points(log_odds: Array, settings: dict[str, float], is_base: bool = False) -> Array:
    """The log odds are those of the second class, which is the bad one."""
    per_log_odds = settings["pdo"] / math.log(2)
    at_even_odds = settings["points"] - per_log_odds * math.log(settings["odds"])
    points = at_even_odds * is_base - per_log_odds * log_odds
    return (np.round(points) if settings["rounded"] else points) + 0.0


def _in_points(model: Model, settings: dict[str, float]) -> Model:
    terms = [term for term in model.terms if isinstance(term, Product)]
    in_points = [replace(term, table=_as_points(term.table, settings)) for term in terms]
    best = {name: float(_as_points(np.array(share), settings)) for name, share in model.best_contributions.items()}
    return replace(
        model,
        intercept=_as_points(model.intercept, settings, is_base=True),
        terms=tuple(in_points),
        response=Regression(Link("identity")),
        algorithm=SCORECARD,
        model_id=f"{model.model_id}_{SCORECARD}",
        mean_range=MeanRange(),
        best_contributions=best,
        higher_is_better=True,
    )


def points_table(card: Record) -> Table:
    tariff = tariff_of(card.parts[0], "A scorecard")
    by_term = [_rows(term, _as_points(term.values, card.facts, is_base=term is tariff[0])) for term in tariff]
    return {name: np.concatenate([rows[name] for rows in by_term]) for name in by_term[0]}


@np.errstate(all="ignore")
def _rows(term: TariffTerm, points: Array) -> Table:
    """The weight of evidence is log(a band's share of the good / its share of the bad)."""
    count, bad = term.totals
    classes = np.array([np.maximum(count - bad, 0.0), bad])
    good_share, bad_share = np.where(classes > 0, classes, _ROWS_OF_ABSENT_CLASS) / classes.sum(axis=1, keepdims=True)
    has_evidence = (count > 0) & term.is_lookup
    evidence = np.where(has_evidence, np.log(good_share / bad_share), np.nan)
    information = np.nansum((good_share - bad_share) * evidence) if has_evidence.any() else np.nan
    return {
        "term": np.full(len(points), term.name, object),
        "level": np.array(term.levels, object),
        "points": points,
        "count": count,
        "event_rate": bad / count,
        "woe": evidence,
        "iv": np.full(len(points), information),
    }
