"""What a model's summary says, as sections that text, JSON and HTML all show."""

import math
from typing import Any, NamedTuple

import numpy as np

from linkfit.families.catalog import shape_of
from linkfit.metrics.metrics import Metrics
from linkfit.results import tables
from linkfit.results.record import Record, Table
from linkfit_scorer.names import quote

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
    "loglikelihood": "Log-likelihood", "aic": "AIC", "rmse": "RMSE", "mae": "MAE", "r2": "R squared",
    "logloss": "Log loss", "auc": "AUC", "aucpr": "AUCPR",
    "mean_per_class_error": "Mean per-class error", "custom": "Custom metric",
}  # fmt: skip
_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))


class Section(NamedTuple):
    title: str
    table: Table
    note: str = ""


def facts(record: Record) -> dict[str, str]:
    actual, known, roles = record.actual, record.facts, record.design.roles
    family = [actual["family"], f"link {actual['link']}", *record.family.describe_shape(shape_of(actual))]
    own = {"Response": roles.y, "Family": ", ".join(family)}
    own |= {role.capitalize(): name for role in ("weights", "offset") if (name := getattr(roles, role))}
    if "rows_given" in known:
        own["Rows used"] = f"{record.metrics['train']['nobs']:,} of {known['rows_given']:,}"
    if imputed := _imputed(record):
        own["Imputed"] = imputed
    if record.family.has_thresholds:
        own["Order"] = " < ".join(record.design.classes)
    if record.random:
        own["Groups"] = f"{len(record.random.group.levels):,} in {record.random.group.name}"
    elif actual.get("lambda_"):
        is_default = not (record.given.get("lambda_") or record.given.get("lambda_search"))
        own["Penalty"] = f"elastic net, alpha {actual['alpha']:g}, lambda {actual['lambda_']:.4g}"
        own["Penalty"] += " (the default; lambda_=0 turns it off)" if is_default else ""
    else:
        own["Penalty"] = "smoothness only" if "smooths" in record.tables else "none"
    if "outcome" in known:
        method = actual.get("solver") or ("REML" if record.given.get("reml") else "Maximum likelihood")
        own["Fit"] = (
            f"{method} {known['outcome']} after {known['iterations']} iteration{'s' * (known['iterations'] != 1)}"
        )
    if record.family.has_dispersion and "dispersion" in known and not record.random:
        own["Dispersion"] = cell(known["dispersion"])
    if len(record.design.classes) == 2:
        own["Threshold"] = f"{record.threshold:.4g} for class {record.design.classes[1]}"
    return own


def imputed_rows(record: Record) -> dict[str, int]:
    """For each predictor that had missing values, the number of training rows in which they were filled in."""
    data = record.tables.get("data", {"column": [], "missing": []})
    counts = zip(data["column"], data["missing"], strict=True)
    return {name: int(count) for name, count in counts if count and name in record.design.inputs}


def _imputed(record: Record) -> str:
    counts = [f"{name} in {count:,} row{'s' * (count != 1)}" for name, count in imputed_rows(record).items()]
    method = record.given.get("missing_values_handling", "MeanImputation")
    return f"missing values of {', '.join(counts)} ({method})" if counts else ""


def sections(record: Record, most: int, more_metrics: dict[str, Metrics] | None = None) -> list[Section]:
    """With at most `most` coefficients."""
    found = []
    if "anova" in record.tables:
        found.append(Section(f"Type {'I' * record.given.get('type', 3)} tests", record.tables["anova"]))
    found.append(_coefficients(record, most))
    if "smooths" in record.tables:
        found.append(Section("Smooths", {k: v for k, v in record.tables["smooths"].items() if k != "reference_df"}))
    if record.random:
        found.append(_variances(record))
    sets = {SETS[name]: metrics for name, metrics in record.metrics.items()} | (more_metrics or {})
    if sets:
        shown = [name for name in _METRICS if any(name in metrics.numbers for metrics in sets.values())]
        values = {label: [metrics.numbers.get(name) for name in shown] for label, metrics in sets.items()}
        note = "Beyond the training rows, the likelihood takes the groups' effects as known." * bool(
            record.random and len(sets) > 1
        )
        found.append(Section("Metrics", {"": [_METRICS[name] for name in shown], **values}, note))
    return found


def _coefficients(record: Record, most: int) -> Section:
    table, hidden = (
        tables.coefficients(record),
        {name for smooth, _ in record.design.smooths() for name in smooth.names},
    )
    rows = [j for j, name in enumerate(table["names"]) if name not in hidden and (j or record.design.has_intercept)]
    is_t = record.inference and record.inference.degrees_of_freedom is not None
    labels = {
        "names": "",
        "coefficients": "estimate",
        "z_value": "t_value" if is_t else "z_value",
        "standardized_coefficients": "standardized",
    }
    shown = {
        labels.get(name, name): [values[j] for j in rows[:most]]
        for name, values in table.items()
        if not (record.inference and name.startswith("standardized"))
    }
    notes = [f"{len(rows) - most:,} more are in coef()."] if len(rows) > most else []
    if record.given.get("cluster_column") is not None or record.given.get("cov_type", "model") != "model":
        notes.append("Standard errors are " + ("clustered." if record.design.roles.group else "robust."))
    if not record.inference and record.metrics and not record.actual.get("lambda_"):
        notes.append("Set compute_p_values for standard errors.")
    return Section("Fixed effects" if record.random else "Coefficients", shown, " ".join(notes))


def _variances(record: Record) -> Section:
    assert record.random is not None
    random, extra = record.random, int(record.family.has_dispersion)
    variances = np.append(random.covariance.diagonal(), [random.residual_variance] * extra)
    table = {"": random.names + ["Residual"] * extra, "variance": variances, "sd": np.sqrt(variances)}
    with np.errstate(all="ignore"):
        for k, name in enumerate(random.names[:-1]):
            correlations = random.covariance[k] / np.sqrt(variances[k] * random.covariance.diagonal())
            table[f"correlation with {name}"] = [None] * (k + 1) + list(correlations[k + 1 :]) + [None] * extra
    return Section("Random effects", table)


def cell(value: Any, column: str = "") -> str:
    if isinstance(value, str):
        return value if value.isprintable() else quote(value)
    if value is None or math.isnan(value):
        return ""
    if column.endswith("p_value"):
        stars = next((stars for level, stars in _STARS if value < level), "")
        return f"{'<2e-16' if value < 2e-16 else format(value, '.3g')} {stars:3}"
    return f"{value:,.0f}" if 1e6 <= abs(value) < 1e12 else f"{value:.6g}"


def is_text(values: Any) -> bool:
    return bool(len(values)) and isinstance(values[0], str)


def text_table(table: Table) -> str:
    columns = []
    for name, values in table.items():
        cells = [name, *(cell(value, name) for value in values)]
        width = max(map(len, cells))
        columns.append([one.ljust(width) if is_text(values) else one.rjust(width) for one in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def text(record: Record, with_warnings: bool = True) -> str:
    parts = [
        "\n".join(
            [TITLES[record.algorithm], *(f"  {name + ':':11} {cell(value)}" for name, value in facts(record).items())]
        )
    ]
    parts += [f"{title}\n{text_table(table)}\n{note}".rstrip() for title, table, note in sections(record, 60)]
    if record.warnings and with_warnings:
        parts.append("\n".join(["Warnings", *(f"  {warning}" for warning in record.warnings)]))
    return "\n\n".join(parts)


def as_json(record: Record, most: float = math.inf) -> dict[str, Any]:
    """Strict JSON values: what is not finite is None. Coefficients are left out if there are over `most`."""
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
        **{name: table for name, table in record.tables.items() if name in ("anova", "smooths")},
        "warnings": record.warnings,
    }
    if record.beta.size <= most:
        content["coefficients"] = tables.named(record, record.design.original(record.beta))
        content |= {"coefficient_table": tables.coefficients(record)} if record.inference else {}
    if record.random:
        content["random_effects"] = {"names": record.random.names, "covariance": record.random.covariance}
    return _strict(content)


def _strict(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_strict, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
