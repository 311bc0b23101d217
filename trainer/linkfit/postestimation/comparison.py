"""Information criteria, and tests between models of the same rows."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from linkfit.families.counts import NegativeBinomial, Poisson
from linkfit.inference.term_test import TermTest
from linkfit.postestimation.requirements import require_optimum, warn_if_separated
from linkfit.postestimation.terms import formula_of, terms_of
from linkfit.postestimation.wald import term_test
from linkfit.progress import warn
from linkfit.results import tables
from linkfit.results.groups import groups_of
from linkfit.results.record import Record, Table
from linkfit.terms.parametric.effects import FactorEffect
from linkfit_scorer.errors import DataError, ParameterError, StateError, UnsupportedError
from linkfit_scorer.names import distinct, quote

_NO_TEST = TermTest.undefined()
_SAME = 1e-9  # the relative difference of two summaries of the same rows
_ROUNDING = 1e-3  # by which the chi-square of a larger model may fall below 0


def bic(record: Record) -> float:
    if "bic" in record.facts:  # A mixed model's weights may count as rows.
        return float(record.facts["bic"])
    if "train" not in record.metrics:
        raise StateError("The model has no BIC, since it was made from given coefficients.")
    metrics = record.metrics["train"]
    return record.parameter_count * math.log(metrics["nobs"]) - 2 * metrics["loglikelihood"]


def compare(records: Sequence[Record], names: Sequence[str] | None = None) -> Table:
    """Tabulate the models in the order given, each tested against the one before it."""
    if len(records) < 2:
        raise ParameterError("compare needs at least two models.")
    if names is not None and (isinstance(names, str) or len(names) != len(records)):
        raise ParameterError(f"names needs one name for each of the {len(records)} models.")
    for record in records:
        require_optimum(record, "compare")
    names = _names(records) if names is None else list(map(str, names))
    named = list(zip(names, records, strict=True))
    for position, (name, record) in enumerate(named):
        for earlier_name, earlier in named[:position]:
            _check_comparable(earlier, record, f"{quote(earlier_name)} and {quote(name)}")

    tests = [_NO_TEST]
    for (first_name, first), (second_name, second) in pairwise(named):
        tests.append(_test(first, second, records, f"{quote(first_name)} and {quote(second_name)}"))
    return {
        "model": names,
        "df": [record.parameter_count for record in records],
        "loglikelihood": [record.metrics["train"]["loglikelihood"] for record in records],
        "deviance": _deviances(records),
        "aic": [record.metrics["train"]["aic"] for record in records],
        "bic": list(map(bic, records)),
        "statistic": [test.statistic for test in tests],
        "p_value": [test.p_value for test in tests],
    }


def _deviances(records: Sequence[Record]) -> list[float]:
    """As in lme4, beside a mixed model every deviance is minus twice the log-likelihood."""
    if any(record.random for record in records):
        return [-2 * record.metrics["train"]["loglikelihood"] for record in records]
    return [record.metrics["train"]["residual_deviance"] for record in records]


def _names(records: Sequence[Record]) -> list[str]:
    names = [record.given.get("model_id") or formula_of(record) for record in records]
    counts = Counter(names)
    return distinct(
        name if counts[name] == 1 else f"{name} ({record.actual['family']}, {record.actual['link']})"
        for name, record in zip(names, records, strict=True)
    )


def _check_comparable(first: Record, second: Record, both: str) -> None:
    if difference := _difference_of_rows(first, second):
        raise DataError(
            f"{both} cannot be compared: {difference}. Fit both to the same rows, with the same response and weights. "
            "If they skip missing values, drop the rows that either would leave out."
        )
    if bool(first.given.get("reml")) != bool(second.given.get("reml")):
        raise UnsupportedError(f"{both} cannot be compared, since only one is a REML fit. Train it with reml=False.")
    if first.given.get("reml") and _fixed_effects(first) != _fixed_effects(second):
        raise UnsupportedError(
            f"{both} are REML fits with different fixed effects, whose likelihoods cannot be compared. "
            "Train them with reml=False, or use drop1."
        )
    for one, other in ((first, second), (second, first)):
        if one.random and other.design.smooths:
            raise UnsupportedError(
                f"{both} cannot be compared: an HGLM's likelihood has its random effects integrated out, and a GAM's "
                "takes them as known. Fit both in one way, as with ns() in an HGLM."
            )
        counts_weights_as_rows = one.random and one.given.get("weights_kind", "frequency") == "frequency"
        is_unlike = not other.random or other.given.get("weights_kind") == "precision"
        if counts_weights_as_rows and is_unlike and one.design.roles.weights and one.family.has_dispersion:
            raise UnsupportedError(
                f'{both} cannot be compared, since only one counts its weights as rows. Set weights_kind="precision".'
            )
    if first.family.is_discrete != second.family.is_discrete:
        warn(f"Of {both}, one has probabilities and the other a density, so their AIC and BIC may not be comparable.")


def _fixed_effects(record: Record) -> tuple[frozenset[str], str | None]:
    names = np.array(tables.coefficient_labels(record))[tables.is_estimated(record)]
    return frozenset(names.tolist()), record.design.roles.offset


def _difference_of_rows(first: Record, second: Record) -> str | None:
    """A model holds no rows, so this goes by their number, their places in the source, and their summaries."""
    counts = [record.metrics["train"]["nobs"] for record in (first, second)]
    if counts[0] != counts[1]:
        return f"they used {counts[0]:,} and {counts[1]:,} rows"
    is_one_source = first.facts.get("rows_given") == second.facts.get("rows_given")
    checksums = {record.facts.get("rows_checksum") for record in (first, second)} - {None}
    if is_one_source and len(checksums) > 1:
        return f"each used {counts[0]:,} rows, but they left out different ones"
    roles = first.design.roles, second.design.roles
    ours, theirs = _summaries(first), _summaries(second)
    if (roles[0].weights is None) != (roles[1].weights is None):
        return "only one has weights"
    if roles[0].weights and not _are_alike(ours[roles[0].weights], theirs[str(roles[1].weights)]):
        return "their weights differ"
    if not (_are_alike(ours[roles[0].y], theirs[roles[1].y]) and _have_same_classes(first, second)):
        if roles[0].y == roles[1].y:
            return f"their values of the response {quote(roles[0].y)} differ, so they are of other rows"
        return f"their responses differ, {quote(roles[0].y)} and {quote(roles[1].y)}"
    derived = {*first.design.derivation.by_column, *second.design.derivation.by_column}
    for name in sorted(ours.keys() & theirs.keys() - derived):
        if not _are_alike(ours[name], theirs[name]):
            return f"their values of {quote(name)} differ"
    return None


def _have_same_classes(first: Record, second: Record) -> bool:
    """Two columns of classes often have the same shares. So they must be one column, with the same weight in each."""
    if not (first.design.classes or second.design.classes):
        return True
    sources = [record.design.role_derivation.sources_of([record.design.roles.y]) for record in (first, second)]
    if sources[0] != sources[1]:
        return False
    if "class_weights" not in first.facts or "class_weights" not in second.facts:  # The response was of numbers.
        return True
    ours, theirs = (record.facts["class_weights"] for record in (first, second))
    return len(ours) == len(theirs) and bool(np.allclose(ours, theirs, rtol=_SAME))


def _summaries(record: Record) -> dict[str, tuple[float, float]]:
    data = record.tables["data"]
    return dict(zip(data["column"], zip(data["mean"], data["sd"], strict=True), strict=True))


def _are_alike(first: tuple[float, float], second: tuple[float, float]) -> bool:
    """A factor has no mean, and so shows no difference."""
    return not (abs(np.subtract(first, second)) > _SAME * np.hypot(*first)).any()


def _test(first: Record, second: Record, records: Sequence[Record], both: str) -> TermTest:
    """As in R's anova, the dispersion is that of the largest model, among the `records` that contain these two."""
    smaller, larger = sorted((first, second), key=_test_df)
    df = _test_df(larger) - _test_df(smaller)
    if reason := _reason_for_no_test(smaller, larger):
        warn(f"There is no test between {both}, since {reason}.")
        return _NO_TEST
    if larger.has_robust_errors:
        return _robust_test(smaller, larger, both)
    if larger.design.smooths:  # A tiny gain on a tiny fraction of a degree of freedom would count as significant.
        df = max(df, 1.0)

    if larger.random or not larger.family.has_dispersion:
        chi_square = 2 * (larger.metrics["train"]["loglikelihood"] - smaller.metrics["train"]["loglikelihood"])
        denominator_df = math.inf
    else:
        containing = (one for one in records if _is_same_distribution(larger, one) and _may_be_nested(larger, one))
        largest = max(containing, key=_test_df)
        of_smaller, of_larger = _deviances([smaller, larger])
        chi_square = (of_smaller - of_larger) / np.float64(largest.facts["dispersion"])
        denominator_df = largest.metrics["train"]["residual_degrees_of_freedom"]
    if chi_square < -_ROUNDING and not larger.design.smooths:
        warn(f"There is no test between {both}: the larger fits worse, so they are not nested. Go by AIC or BIC.")
        return _NO_TEST
    return TermTest.of(max(float(chi_square), 0.0), df, denominator_df)


def _test_df(record: Record) -> float:
    """As in mgcv, a smooth counts by its reference degrees of freedom."""
    smooths = record.tables.get("smooths", {"edf": [], "reference_df": []})
    return record.parameter_count + sum(smooths["reference_df"]) - sum(smooths["edf"])


def _reason_for_no_test(smaller: Record, larger: Record) -> str | None:
    if not (_is_same_distribution(smaller, larger) or _adds_theta(smaller, larger)):
        return "their families or links differ. Go by AIC or BIC"
    if smaller.given.get("firth") or larger.given.get("firth"):
        return "Firth's correction maximizes another function for each. Use drop1 on the larger"
    if not _may_be_nested(smaller, larger):
        return "neither is nested in the other. Go by AIC or BIC"
    if _test_df(smaller) == _test_df(larger):
        return "they have as many parameters. Go by AIC or BIC"
    if smaller.has_robust_errors != larger.has_robust_errors:
        return "only one has robust errors. Give both the same cov_type and cluster_column"
    return None


def _is_same_distribution(first: Record, second: Record) -> bool:
    """An estimated theta may differ, since the likelihoods allow for it."""
    have_thetas = first.given.get("estimate_theta") or second.given.get("estimate_theta")
    if have_thetas and type(first.family) is type(second.family):
        return bool(first.actual["link"] == second.actual["link"])
    return first.family == second.family


def _adds_theta(smaller: Record, larger: Record) -> bool:
    families = smaller.family, larger.family
    if type(families[0]) is not Poisson or not isinstance(families[1], NegativeBinomial):
        return False
    return families[0].link == families[1].link and bool(larger.given.get("estimate_theta"))


def _may_be_nested(smaller: Record, larger: Record) -> bool:
    """The raw columns of each term must lie within those of a larger term. That cannot show that log(x) is in ns(x)."""
    has_factor = any(isinstance(effect, FactorEffect) and not effect.numerics for effect in larger.design.effects)
    if smaller.design.has_intercept and not (larger.design.has_intercept or has_factor):
        return False
    larger_terms = [set(term.raw_columns) for term in terms_of(larger)]
    needed = [set(term.raw_columns) for term in terms_of(smaller)]
    if smaller.design.roles.offset != larger.design.roles.offset:
        offsets = [(record.design, record.design.roles.offset) for record in (smaller, larger)]
        needed += [set(design.derivation.sources_of([offset])) for design, offset in offsets if offset]
    larger_groups = {group.name: set(group.names) for group in groups_of(larger)}
    has_groups = all(set(group.names) <= larger_groups.get(group.name, set()) for group in groups_of(smaller))
    return has_groups and all(any(columns <= term for term in larger_terms) for columns in needed)


def _robust_test(smaller: Record, larger: Record, both: str) -> TermTest:
    """A likelihood ratio trusts the model's variance, which robust errors do not. So this is Wald's test."""
    kept = {frozenset(term.variables) for term in terms_of(smaller)}
    terms = {frozenset(term.variables): term for term in terms_of(larger)}
    added = [term for variables, term in terms.items() if variables not in kept]
    has_same_intercept = smaller.design.has_intercept == larger.design.has_intercept
    has_same_offset = smaller.design.roles.offset == larger.design.roles.offset
    only_adds_terms = (
        has_same_intercept and has_same_offset and kept <= terms.keys() and not any(term.smooth for term in added)
    )
    if not (added and only_adds_terms and larger.has_covariance):
        warn(f"There is no test between {both}. With robust errors, the larger must just add parametric terms.")
        return _NO_TEST
    warn_if_separated(larger, "compare")
    return term_test(larger, added)
