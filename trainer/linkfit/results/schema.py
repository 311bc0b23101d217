"""The schema of a model file's record of training: the kinds of value that it holds, and their fields.

The stored words are fixed for good. The classes and attributes that hold the values in memory are free to change, since
only this table ties the two together. A field that is added later needs a default in its class, for older files, or an
entry in `CONVERSIONS`.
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
from linkfit.terms.random import NO_LEVEL
from linkfit.terms.smooths.effects import Spline, ThinPlate
from linkfit.terms.smooths.margins import Margin
from linkfit.terms.smooths.random import RandomSmooth
from linkfit.terms.smooths.tensor_product import TensorProduct
from linkfit.terms.smooths.varying import VaryingCurve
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
    _kind("Roles", Roles, "y weights offset fold", group="cluster"),
    _kind("Slots", CoefficientIndex, "", index="positions"),
    _kind("Numeric", Numeric, "name fill is_date markers decimal_comma"),
    _kind("Categorical", Categorical, "name levels fill skip_missing markers decimal_comma"),
    _kind("Monomial", NumericEffect, "columns names origins center scale"),
    _kind("Cells", FactorEffect, "factors numerics names origins scale shape cells shares coding"),
    _kind("SparseColumns", SparseEffect, "columns names kept column_means column_scales"),
    _kind("Spline", Spline, _SMOOTH + " extra_breaks"),
    _kind("ThinPlate", ThinPlate, _SMOOTH + " cardinal"),
    _kind("TensorProduct", TensorProduct, "margins names transform penalties"),
    _kind("Margin", Margin, "column knots is_cyclic"),
    _kind("VaryingCurve", VaryingCurve, "curve by label levels unit"),
    _kind("RandomSmooth", RandomSmooth, "group factor effect_name sources source_levels unit"),
    _kind("Radial", Radial, "columns shifts scales knots weights powers polynomial"),
    _kind("Metrics", Metrics, "numbers tables classes"),
    _kind("Complexity", Complexity, "coefficients intercepts extra"),
    _kind(
        "Inference",
        Inference,
        "std_errors degrees_of_freedom covariance inflation coefficient_df fixed_covariance covariance_errors",
    ),
    _kind("Path", RegularizationPath, "alphas lambdas starts positions values deviances null_deviances best"),
    _kind(
        "RandomEffects",
        RandomEffects,
        "name names sources term_sizes centers scales effects variances covariance residual_variance mode_slopes",
        group="factor",
    ),
)


class Conversion(NamedTuple):
    """For a kind whose class holds its values in another shape than a file does."""

    stored: Callable[[Values], Values]
    held: Callable[[Values], Values]


def _stored_record(values: Values) -> Values:
    """Release 0.1.0 reads None, or the effects of one group. So only several groups are stored as a tuple."""
    groups = values["random"]
    return values | {"random": groups if len(groups) > 1 else next(iter(groups), None)}


def _held_record(values: Values) -> Values:
    groups = values.get("random") or ()
    return values | {"random": groups if isinstance(groups, tuple) else (groups,)}


def _stored_effects(values: Values) -> Values:
    """An effect's sources are stored as one flat tuple: column, level, column, level. The intercept has no column."""
    return values | {"sources": [sum(sources, ()) or ("", NO_LEVEL) for sources in values["sources"]]}


def _held_effects(values: Values) -> Values:
    """In release 0.1.0 they were one term, of a group that was named by its column."""
    sources = [tuple(zip(flat[::2], flat[1::2], strict=True)) if flat[0] else () for flat in values["sources"]]
    return {"name": values["factor"].name, "term_sizes": (len(sources),)} | values | {"sources": sources}


CONVERSIONS = {
    "Record": Conversion(_stored_record, _held_record),
    "RandomEffects": Conversion(_stored_effects, _held_effects),
}
