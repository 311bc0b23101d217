"""The schema of a model file's record of training: the kinds of value that it holds, and their fields.

The stored words are fixed for good. The classes and attributes that hold the values in memory are free to change, since
only this table ties the two together. A field that is added later needs a default in its class, for older files, or an
entry in `UPGRADES`.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from linkfit.columns.roles import Roles
from linkfit.design.coefficient_index import CoefficientIndex
from linkfit.design.design import Design
from linkfit.design.orthogonal import OrthogonalDesign
from linkfit.inference.standard_errors import Inference
from linkfit.metrics.metrics import Metrics
from linkfit.metrics.sums import Complexity
from linkfit.results.random_effects import RandomEffects
from linkfit.results.record import Record, RegularizationPath
from linkfit.terms.parametric.effects import FactorEffect, NumericEffect, SparseEffect
from linkfit.terms.smooths.effects import Spline, ThinPlate
from linkfit_scorer.model.columns import Categorical, Numeric
from linkfit_scorer.model.terms import Radial

Values = dict[str, Any]  # by attribute


class Kind(NamedTuple):
    tag: str  # as stored
    holder: type
    fields: Mapping[str, str]  # the holder's attribute, by the stored field


def _kind(tag: str, holder: type, fields: str, **renamed: str) -> Kind:
    """`fields` lists the stored fields whose attribute has the same name, and `renamed` the others."""
    return Kind(tag, holder, {name: name for name in fields.split()} | renamed)


_DESIGN = "roles classes columns effects has_intercept derivation role_derivation"
_DESIGN_RENAMED = {"allows_pivot": "allows_leading_factor", "allows_crossing": "allows_joint_tables"}
_SMOOTH = "columns names knots transform penalty sign"

KINDS = (
    _kind(
        "Record",
        Record,
        "algorithm model_id given actual design null_intercepts threshold metrics facts tables warnings inference path "
        "folds random conventions",
        slots="index",
        theta="beta",
        spent="complexity",
    ),
    _kind("Design", Design, _DESIGN, **_DESIGN_RENAMED),
    _kind("OrthogonalDesign", OrthogonalDesign, _DESIGN + " replaced combinations", **_DESIGN_RENAMED),
    _kind("Roles", Roles, "y weights offset fold group"),
    _kind("Slots", CoefficientIndex, "", index="positions"),
    _kind("Numeric", Numeric, "name fill is_date markers decimal_comma"),
    _kind("Categorical", Categorical, "name levels fill skip_missing markers decimal_comma"),
    _kind("Monomial", NumericEffect, "columns names origins center scale"),
    _kind("Cells", FactorEffect, "factors numerics names origins scale shape cells shares coding"),
    _kind("SparseColumns", SparseEffect, "columns names kept column_means column_scales"),
    _kind("Spline", Spline, _SMOOTH + " extra_breaks"),
    _kind("ThinPlate", ThinPlate, _SMOOTH + " cardinal"),
    _kind("Radial", Radial, "columns shifts scales knots weights powers polynomial"),
    _kind("Metrics", Metrics, "numbers tables classes"),
    _kind("Complexity", Complexity, "coefficients intercepts extra"),
    _kind("Inference", Inference, "std_errors degrees_of_freedom covariance inflation coefficient_df"),
    _kind("Path", RegularizationPath, "alphas lambdas starts positions values deviances null_deviances best"),
    _kind(
        "RandomEffects",
        RandomEffects,
        "name names sources term_sizes centers scales effects variances covariance",
        group="factor",
    ),
)


def _record_of_format_1(values: Values) -> Values:
    """It held the random effects of one group, or None."""
    random = values.get("random")
    return values if isinstance(random, tuple) else values | {"random": (random,) if random else ()}


def _random_effects_of_format_1(values: Values) -> Values:
    """They were one term, named by its column. Each effect had one source, whose name was empty for the intercept."""
    if "term_sizes" in values:
        return values
    sources = [((name, level),) if name else () for name, level in values["sources"]]
    return values | {"name": values["factor"].name, "sources": sources, "term_sizes": (len(sources),)}


# By tag: from the values that a file holds to those of today's class.
UPGRADES: Mapping[str, Callable[[Values], Values]] = {
    "Record": _record_of_format_1,
    "RandomEffects": _random_effects_of_format_1,
}
