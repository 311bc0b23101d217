"""What the user asked for: the source, and the role of each column in it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from linkfit.columns.roles import Roles
from linkfit.data.source import Source
from linkfit.design.specification import Specification
from linkfit.parameters import Column, GLMParams
from linkfit.progress import warn
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.model.cells import level_name
from linkfit_scorer.names import listing


@dataclass(frozen=True)
class Request:
    source: Source
    y: Column
    x: Sequence[Column] | None = None
    validation: Source | None = None
    terms: Sequence[tuple[str, ...]] | None = None  # from a formula, instead of x
    client: Any = None

    def roles(self, params: GLMParams, group: Column | None = None) -> Roles:
        given = params.weights_column, params.offset_column, params.fold_column, group
        roles = Roles(self.source.find(self.y), *(None if one is None else self.source.find(one) for one in given))
        own = replace(roles, group=None).names
        if len(set(own)) < len(own) or roles.group in (roles.y, roles.offset or roles.y, roles.weights or roles.y):
            raise ParameterError(
                f"The response, weights, offset, fold and group columns must differ: {listing(roles.names)}."
            )
        return roles

    def predictors(self, params: GLMParams, roles: Roles) -> list[tuple[str, ...]]:
        """The terms that the formula or x lists, less the columns that have another role or are ignored.

        A formula may use the weights or the offset as a term. x may not, since scripts pass it all of a frame's names.
        """
        source = self.source
        ignored = set(map(source.find, params.ignored_columns))
        if self.terms is not None:
            terms = [tuple(map(source.find, term)) for term in self.terms]
            barred = {roles.y, roles.fold, *ignored}
            if left_out := dict.fromkeys(name for term in terms for name in term if name in barred):
                warn(f"Left out of the formula's terms, as the response, the folds or ignored: {listing(left_out)}.")
            return [term for term in dict.fromkeys(terms) if barred.isdisjoint(term)]
        others = {roles.weights, roles.offset, roles.fold}
        if self.x is None:
            names = [name for name in source.names if name not in (source.row_names, roles.group)]
        else:
            names = list(dict.fromkeys(map(source.find, self.x)))
            if left_out := dict.fromkeys(name for name in names if name in others - ignored):
                warn(
                    f"Left out of x, as the weights, the offset or the folds: {listing(left_out)}. "
                    "A formula can use the weights or the offset as a term too."
                )
        barred = {roles.y, *others, *ignored}
        return [(name,) for name in names if name not in barred]


def base_specification(
    params: GLMParams, request: Request, roles: Roles, terms: Sequence[tuple[str, ...]]
) -> Specification:
    find, references = request.source.find, params.reference_levels
    plugs = {
        find(name): value[0] if isinstance(value, list) and len(value) == 1 else value
        for name, value in params.plug_values.items()
    }
    constrained = map(str, (params.beta_constraints or {}).get("names", ()))
    return Specification(
        roles,
        tuple(terms),
        has_intercept=params.intercept,
        is_centred=params.intercept and "Intercept" not in constrained,
        coding="all" if params.is_penalized else "reference",
        references={} if isinstance(references, str) else {find(name): level for name, level in references.items()},
        skip_missing=params.missing_values_handling == "Skip",
        plug_values={name: value for name, value in plugs.items() if level_name(value)},
        drop_constant=params.ignore_const_cols,
    )
