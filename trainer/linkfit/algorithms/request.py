"""What the user asked to fit, and the specification that follows from it once its terms are known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from linkfit.columns.roles import Roles
from linkfit.data.chunk import ReadAs
from linkfit.derived.functions.catalog import gives_factor
from linkfit.derived.learning import Definitions
from linkfit.derived.syntax import factored_column
from linkfit.design.specification import Coding, MissingValues, Specification
from linkfit.fitting.prepare import Sources
from linkfit.formula.variables import find_variable
from linkfit.parameters import Column, GLMParams
from linkfit.terms.kinds import Term
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.names import listing


@dataclass(frozen=True)
class Request:
    sources: Sources
    y: Column
    x: Sequence[Column] | None = None
    formula_terms: Sequence[Term] | None = None  # in place of x
    weights: str | None = None
    offset: str | None = None
    definitions: Definitions = field(default_factory=dict)  # of all derived columns
    given_columns: Sequence[str] = ()  # those of them that the parameter `derived` makes
    labels: Mapping[str, str] = field(default_factory=dict)  # what coefficients call a column, if not by its name

    def find(self, column: Column) -> str:
        """Return a column's name as the training data or the formula spells it."""
        for name, label in self.labels.items():
            if column == label and name not in self.definitions:
                return name
        return find_variable(column, self.definitions, self.sources.training)

    def is_factor(self, name: str) -> bool:
        """Whether a column is categorical. A raw one is read to find out, so only rare terms should ask."""
        if name in self.definitions:
            return gives_factor(self.definitions[name])
        source = self.sources.training
        frame = source.hold({name: ReadAs()}, source.executor(1, client=self.sources.client))
        return frame.readings[name].kind == "categorical"

    def _factor_among(self, column: Column, terms: Sequence[Term]) -> str:
        """Where x is also read as numbers, its name stands for the derived factor(x) or C(x)."""
        name = self.find(column)
        derived = (one for term in terms for one in term.columns if one in self.definitions)
        return next((one for one in derived if factored_column(self.definitions[one]) == name), name)

    def _find_if_given(self, column: Column | None) -> str | None:
        return None if column is None else self.find(column)

    def roles(self, params: GLMParams, cluster: Column | None = None) -> Roles:
        roles = Roles(
            y=self.find(self.y),
            weights=self.weights,
            offset=self.offset,
            fold=self._find_if_given(params.fold_column),
            cluster=self._find_if_given(cluster),
        )
        # The clusters may also give the folds.
        for names in (replace(roles, cluster=None).names, replace(roles, fold=None).names):
            if len(set(names)) < len(names):
                raise ParameterError(
                    f"The response, weights, offset, fold and cluster columns must differ: {listing(roles.names)}."
                )
        return roles

    def specification(self, params: GLMParams, roles: Roles, terms: Sequence[Term]) -> Specification:
        constrained = [*map(str, (params.beta_constraints or {}).get("names", ())), *params.fixed]
        references = params.reference_levels if isinstance(params.reference_levels, dict) else {}
        coding = Coding(
            has_intercept=params.intercept,
            # Centring shifts the intercept, so a bound on it would no longer be a bound on one coefficient.
            is_centred=params.intercept and "Intercept" not in constrained,
            contrasts="all" if params.is_penalized else "reference",
            references={self._factor_among(name, terms): level for name, level in references.items()},
            drops_constants=params.ignore_const_cols,
            drops_aliased_cells=self.formula_terms is not None,
            labels=self.labels,
        )
        # A frame of one row gives each value as a list.
        plugs = {
            self.find(name): value[0] if isinstance(value, list) and len(value) == 1 else value
            for name, value in params.plug_values.items()
        }
        missing = MissingValues(
            are_skipped=params.missing_values_handling == "Skip",
            plugs={name: value for name, value in plugs.items() if not _is_missing(value)},
        )
        return Specification(roles, tuple(terms), coding, missing, self.definitions)


def _is_missing(value: object) -> bool:
    return level_name(value) == ""
