"""What a model's summary says, as sections that text, JSON and HTML all show."""

import math
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from linkfit.families.catalog import shape_of
from linkfit.metrics.metrics import Metrics
from linkfit.postestimation.terms import formula_of
from linkfit.rating.scorecard import SCORECARD, points_table
from linkfit.report.formatting import Unlike, cell, text_table
from linkfit.results import tables
from linkfit.results.groups import groups_of
from linkfit.results.record import Record, Table
from linkfit.solvers.stopping import Outcome

TITLES = {
    "glm": "Generalized linear model",
    "gam": "Generalized additive model",
    "anova": "Analysis of deviance",
    "hglm": "Hierarchical GLM",
}
SETS = {"train": "training", "valid": "validation", "xval": "cross-validation"}
_METRICS = {
    "nobs": "Rows", "null_deviance": "Null deviance", "null_degrees_of_freedom": "Null degrees of freedom",
    "residual_deviance": "Residual deviance", "residual_degrees_of_freedom": "Residual degrees of freedom",
    "mean_residual_deviance": "Mean deviance",
    "loglikelihood": "Log-likelihood", "aic": "AIC", "rmse": "RMSE", "mae": "MAE", "r2": "R squared",
    "logloss": "Log loss", "auc": "AUC", "aucpr": "AUCPR",
    "mean_per_class_error": "Mean per-class error", "custom": "Custom metric",
}  # fmt: skip
_MOST_TEXT_COEFFICIENTS = 60
_MOST_CORRELATED = 8  # fixed effects whose correlations still fit the width of a page
_LONGEST_CELL = 60  # characters


class Section(NamedTuple):
    title: str
    table: Table
    note: str = ""


def facts(record: Record) -> dict[str, str]:
    """List the lines at the head of a summary, by their labels."""
    roles = record.design.roles
    lines = {"Formula": formula_of(record), "Response": _response(record), "Family": _family(record)}
    if roles.weights:
        lines["Weights"] = roles.weights
    if roles.offset:
        lines["Offset"] = roles.offset
    if "rows_given" in record.facts:
        lines["Rows used"] = f"{record.metrics['train']['nobs']:,} of {record.facts['rows_given']:,}"
    if left_out := _left_out(record):
        lines["Left out"] = left_out
    if imputed := _imputed(record):
        lines["Imputed"] = imputed
    if record.family.has_thresholds:
        lines["Order"] = " < ".join(record.design.classes)
    if groups := groups_of(record):
        lines["Groups"] = ", ".join(f"{len(group.factor.levels):,} in {group.name}" for group in groups)
    if not record.random:
        lines["Penalty"] = _penalty(record)
    if structure := _structure(record):
        lines["Structure"] = structure
    if record.has_robust_errors:
        lines["Errors"] = _robust_errors(record)
    if "outcome" in record.facts:
        lines["Fit"] = _convergence(record)
    if record.random and record.facts.get("outcome") != Outcome.NOT_FITTED.value:
        lines["Criteria"] = _mixed_criteria(record)
    if record.family.has_dispersion and "dispersion" in record.facts and not record.random:
        lines["Dispersion"] = cell(record.facts["dispersion"])
    if len(record.design.classes) == 2:
        lines["Threshold"] = f"{record.threshold:.4g} for class {record.design.classes[1]}"
    return lines


def _response(record: Record) -> str:
    design = record.design
    derived = design.role_derivation.by_column.get(design.roles.y)
    if derived is None:
        return design.roles.y
    if design.classes:
        return derived.title
    are_shares = record.family.support.highest == 1
    return f"{derived.title}, so predictions are {'shares' if are_shares else 'on this scale, not in the raw units'}"


def _family(record: Record) -> str:
    shape = record.family.describe_shape(shape_of(record.actual))
    return ", ".join([record.actual["family"], f"link {record.actual['link']}", *shape])


def _penalty(record: Record) -> str:
    if record.facts.get("is_refit"):
        return "none, in a refit of a selected structure; its errors and tests ignore the selection"
    if record.given.get("firth"):
        return "Firth's correction"
    if not record.actual.get("lambda_"):
        return "smoothness only" if "smooths" in record.tables else "none"
    penalty = f"elastic net, alpha {record.actual['alpha']:g}, lambda {record.actual['lambda_']:.4g}"
    was_asked_for = record.given.get("lambda_") or record.given.get("lambda_search")
    return penalty if was_asked_for else f"{penalty} (the default; lambda_=0 turns it off)"


def _structure(record: Record) -> str:
    given = record.given
    parts = [f"{name} fused" for name in given.get("fused", ())]
    parts += [f"{name} {'rising' if way == 'up' else 'falling'}" for name, way in given.get("monotone", {}).items()]
    parts += [f"{name} fixed at {value:g}" for name, value in given.get("fixed", {}).items()]
    parts += ["terms grouped"] if given.get("grouped") else []
    parts += ["linear constraints"] if given.get("linear_constraints") else []
    return ", ".join(parts)


def _robust_errors(record: Record) -> str:
    cluster = record.design.roles.cluster
    return f"clustered by {cluster}" if cluster else f"robust ({record.given['cov_type']})"


def _convergence(record: Record) -> str:
    method = record.actual.get("solver") or _mixed_method(record)
    iterations = record.facts["iterations"]
    return f"{method} {record.facts['outcome']} after {iterations} {_plural('iteration', iterations)}"


def _mixed_method(record: Record) -> str:
    if record.family.is_least_squares:
        return "REML" if record.given.get("reml") else "Maximum likelihood"
    points = record.given.get("quadrature_points", 1)
    approximation = "Laplace" if points == 1 else f"adaptive quadrature, {points} points"
    return f"Maximum likelihood ({approximation})"


def _mixed_criteria(record: Record) -> str:
    """As in lme4, a REML fit has only its own criterion, since the others invite comparisons that it does not allow."""
    metrics = record.metrics["train"]
    deviance = -2 * metrics["loglikelihood"]
    if record.given.get("reml"):
        return f"REML criterion {deviance:.1f}"
    criteria = {"AIC": metrics["aic"], "BIC": record.facts.get("bic"), "logLik": -deviance / 2, "-2 logLik": deviance}
    return ", ".join(f"{name} {value:.1f}" for name, value in criteria.items() if value is not None)


def _plural(noun: str, count: int) -> str:
    return noun if count == 1 else f"{noun}s"


def _left_out(record: Record) -> str:
    if "left_out" in record.tables:
        reasons = zip(*record.tables["left_out"].values(), strict=True)
        return "; ".join(f"{count:,} {_plural('row', count)} in which {reason}" for reason, count in reasons)
    # Release 0.1.0 stored no reasons.
    count = record.facts["rows_given"] - record.metrics["train"]["nobs"] if "rows_given" in record.facts else 0
    return f"{count:,} {_plural('row', count)}" if count > 0 else ""


def imputed_rows(record: Record) -> dict[str, int]:
    """For each predictor that had missing values, count the training rows in which they were filled in."""
    data = record.tables.get("data", {"column": [], "missing": []})
    counts = zip(data["column"], data["missing"], strict=True)
    derived = record.design.derivation.by_column  # The columns of a basis are missing together.
    groups = [group.factor.name for group in groups_of(record)]
    filled_in = {*record.design.inputs, *groups, *record.design.derivation.sources_of(groups)}
    imputed = {name: int(count) for name, count in counts if count and name in filled_in}
    return {derived[name].name if name in derived else name: count for name, count in imputed.items()}


def _imputed(record: Record) -> str:
    counts = [f"{name} in {count:,} {_plural('row', count)}" for name, count in imputed_rows(record).items()]
    method = record.given.get("missing_values_handling", "MeanImputation")
    return f"missing values of {', '.join(counts)} ({method})" if counts else ""


def sections(record: Record, most: int) -> list[Section]:
    """List the tables of a summary, with at most `most` coefficients."""
    by_set = {SETS[name]: metrics for name, metrics in record.metrics.items()}
    return [*model_sections(record, most), *([metrics_section(record, by_set)] if by_set else [])]


def model_sections(record: Record, most: int) -> list[Section]:
    parts = []
    if "anova" in record.tables:
        roman_numeral = "I" * record.given.get("type", 3)
        parts.append(Section(f"Type {roman_numeral} tests", record.tables["anova"]))
    if record.has_random_effects:
        parts.append(_variances(record))
    parts.append(_coefficients(record, most))
    if "smooths" in record.tables:
        parts.append(_smooths(record.tables["smooths"]))
    if record.random and (correlations := _fixed_correlations(record)):
        parts.append(correlations)
    if derived := _derived_columns(record):
        parts.append(derived)
    return parts


def _smooths(smooths: Table) -> Section:
    shown = {name: values for name, values in smooths.items() if name != "reference_df"}
    if any(isinstance(scales, list) for scales in smooths["scale"]):
        shown["scale"] = [", ".join(f"{scale:.3g}" for scale in np.ravel(scales)) for scales in smooths["scale"]]
    return Section("Smooths", shown)


def _derived_columns(record: Record) -> Section | None:
    """List those whose name does not say all: the ones that the user named, and the ones that learned."""
    derived = [one for one in record.design.derivation.derived if one.learned or one.definition != one.name]
    group_columns = {group.factor.name for group in groups_of(record)}
    derived = [one for one in derived if one.name not in group_columns or one.name in record.given.get("derived", {})]
    table: Table = {
        "": [one.name for one in derived],
        "computed as": [_shortened(one.definition) for one in derived],
        "raw columns": [_shortened(", ".join(one.sources)) for one in derived],
    }
    return Section("Derived columns", table, "derived_columns() gives what they learned.") if derived else None


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_CELL else text[: _LONGEST_CELL - 3] + "..."


def metrics_section(record: Record, metrics_by_set: dict[str, Metrics]) -> Section:
    names = [name for name in _METRICS if any(name in metrics.numbers for metrics in metrics_by_set.values())]
    table: Table = {"": [_METRICS[name] for name in names]}
    for title, metrics in metrics_by_set.items():
        table[title] = Unlike(metrics.numbers.get(name) for name in names)
    note = ""
    if record.random and len(metrics_by_set) > 1:
        note = "Beyond the training rows, the likelihood takes the groups' effects as known."
    return Section("Metrics", table, note)


def _coefficients(record: Record, most: int) -> Section:
    """The coefficients of smooths are left out, since one alone means nothing."""
    table = tables.coefficients(record)
    hidden = set(compress(record.design.names, record.design.is_smooth))
    rows = [j for j, name in enumerate(table["names"]) if name not in hidden and (j > 0 or record.design.has_intercept)]
    has_t_tests = "df" in table or (record.inference and record.inference.degrees_of_freedom is not None)
    headings = {
        "names": "",
        "coefficients": "estimate",
        "z_value": "t_value" if has_t_tests else "z_value",
        "standardized_coefficients": "standardized",
    }
    shown = {
        headings.get(name, name): [values[j] for j in rows[:most]]
        for name, values in table.items()
        if not (record.inference and name.startswith("standardized"))
    }
    title = "Fixed effects" if record.random else "Coefficients"
    return Section(title, shown, _coefficient_notes(record, left_out=len(rows) - most))


def _coefficient_notes(record: Record, left_out: int) -> str:
    notes = []
    if left_out > 0:
        notes.append(f"{left_out:,} more are in coef().")
    if record.has_robust_errors:
        notes.append("Standard errors are clustered." if record.design.roles.cluster else "Standard errors are robust.")
    if record.inference and record.inference.coefficient_df is not None:
        notes.append("The t tests use Satterthwaite's degrees of freedom.")
    if not record.inference and record.metrics and not record.actual.get("lambda_"):
        notes.append("Set compute_p_values for standard errors.")
    return " ".join(notes)


def _variances(record: Record) -> Section:
    """As in lme4, a group is named once, and each effect's correlations follow it in the order of its term."""
    components = tables.variance_components(record)
    groups = components["group"]
    table: Table = {name: components[name] for name in ("group", "effect", "variance", "sd")}
    table["group"] = [name if k == 0 or name != groups[k - 1] else "" for k, name in enumerate(groups)]
    correlations = [one.values() for group in record.random for one in group.correlations()]
    if any(correlations):
        texts = [" ".join(map(_correlation, values)) for values in correlations]
        table["correlation"] = texts + [""] * (len(groups) - len(texts))
    singular = record.facts.get("singular_terms")
    return Section("Random effects", table, f"The fit is singular in {' and '.join(singular)}." if singular else "")


def _fixed_correlations(record: Record) -> Section | None:
    is_estimated = record.index.positions[:, 0] >= 0
    names = list(compress(record.design.names, is_estimated))
    if not 1 < len(names) <= _MOST_CORRELATED or record.facts.get("outcome") == Outcome.NOT_FITTED.value:
        return None
    matrix = tables.fixed_correlations(record)[np.ix_(is_estimated, is_estimated)]
    table: Table = {"": names[1:]}
    for j, name in enumerate(names[:-1]):
        table[name] = [round(matrix[i, j], 3) + 0.0 if i > j else None for i in range(1, len(names))]
    return Section("Correlation of fixed effects", table)


def _correlation(value: float) -> str:
    return "    ." if math.isnan(value) else f"{value:5.2f}"


def text(record: Record, with_warnings: bool = True) -> str:
    if record.parts:
        return "\n\n".join([_assembly(record), *(text(part, with_warnings) for part in record.parts)])
    head = [TITLES[record.algorithm]]
    head += [f"  {name + ':':11} {cell(value)}" for name, value in facts(record).items()]
    parts = ["\n".join(head)]
    for title, table, note in sections(record, _MOST_TEXT_COEFFICIENTS):
        parts.append(f"{title}\n{text_table(table)}\n{note}".rstrip())
    if record.warnings and with_warnings:
        parts.append("\n".join(["Warnings", *(f"  {warning}" for warning in record.warnings)]))
    return "\n\n".join(parts)


def _assembly(record: Record) -> str:
    if record.algorithm != SCORECARD:
        return f"Combined model: the product of these {len(record.parts)}"
    scale = "{points:g} points at odds of {odds:g} to 1, and {pdo:g} more as they double".format(**record.facts)
    return f"Scorecard: {scale}\n{text_table(points_table(record))}"


def as_json(record: Record, most: float = math.inf) -> dict[str, Any]:
    """Return the summary as values for JSON. Coefficients are left out if there are over `most`."""
    if record.parts:
        names = [column.name for column in record.model.inputs()]
        identity = {"model_id": record.model_id, "algorithm": record.algorithm, "columns": names}
        return identity | record.facts | {"parts": [as_json(part, most) for part in record.parts]}
    content: dict[str, Any] = {
        "model_id": record.model_id,
        "algorithm": record.algorithm,
        "response": record.design.roles.y,
        "columns": [column.name for column in record.model.inputs()],
        "classes": record.design.classes,
        "parameters": record.given | record.actual,
        **record.facts,
        "imputed_rows": imputed_rows(record),
        "metrics": {name: metrics.numbers for name, metrics in record.metrics.items()},
        **{name: table for name, table in record.tables.items() if name in ("anova", "smooths", "left_out")},
        "warnings": record.warnings,
    }
    if record.design.derivation:
        content["derived_columns"] = tables.derived_columns(record)
    if record.beta.size <= most:
        content["coefficients"] = tables.named(record, record.design.original(record.beta))
        if record.inference:
            content["coefficient_table"] = tables.coefficients(record)
    if groups := groups_of(record):
        by_group = {group.name: {"names": group.names, "covariance": group.covariance} for group in groups}
        content["groups"] = by_group
        content["variance_components"] = tables.variance_components(record)
        if len(by_group) == 1:
            (content["random_effects"],) = by_group.values()
    return strict(content)


def strict(value: Any) -> Any:
    """Turn NumPy's values into Python's, and numbers that are not finite into None, as strict JSON requires."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(strict, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
