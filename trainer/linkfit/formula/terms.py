"""From the two sides of a formula to a response and typed terms, whose columns are raw or derived."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from linkfit.derived.learning import read_as_values, tied_to
from linkfit.derived.syntax import Call, Expression, Name, chain_of, column, factored_column, names_in
from linkfit.formula.expansion import Expansion, RandomPart
from linkfit.formula.smooths import by_of, covariates_of, smooth_call
from linkfit.formula.variables import Variables
from linkfit.terms.kinds import Group, ParametricTerm, RandomTerm, Term


@dataclass(frozen=True)
class Formula:
    response: str
    terms: tuple[Term, ...]
    has_intercept: bool
    offset: str | None
    categorical: tuple[str, ...]  # the raw columns that are to be read as factors
    labels: Mapping[str, str]  # what coefficients call a column, where that is not its name


@dataclass(frozen=True)
class OtherParameters:
    """What the other parameters say of the columns."""

    predictors: list[str]  # that a dot may stand for
    numbers: Collection[str]  # the columns of the weights, the offset and the exposure


def interpret(left: Expression, right: Expression, variables: Variables, others: OtherParameters) -> Formula:
    declared: dict[str, Call] = {}

    def variable(node: Expression, may_be_cbind: bool = False) -> Expression:
        """C(x) declares x a factor wherever it stands alone, so both are one variable."""
        resolved = variables.resolved(node, may_be_cbind)
        name = _raw_column_within(resolved, ("C",), variables)
        if isinstance(resolved, Call) and name is not None:
            declared[name] = resolved
            return column(name)
        return resolved

    response = variable(left, may_be_cbind=True)

    def all_others() -> list[Expression]:
        barred = tied_to(variables.definitions, names_in(response), others.predictors)
        return [column(name) for name in others.predictors if name not in barred]

    expansion = Expansion(variable, all_others).of(right)
    smoothed = [list(map(variable, covariates_of(call))) for call in expansion.smooths]
    varied_by = [list(map(variable, by_of(call))) for call in expansion.smooths]
    used = [
        response,
        *(one for several in (*expansion.products, *smoothed, *varied_by, expansion.offsets) for one in several),
        *(one for part in expansion.random for several in (part.group, *part.slopes) for one in several),
    ]
    naming = _Naming(variables, list(dict.fromkeys(used)), declared, others.numbers)

    terms: list[Term] = [ParametricTerm(naming.of_each(product)) for product in expansion.products]
    for call, covariates, by in zip(expansion.smooths, smoothed, varied_by, strict=True):
        terms.append(smooth_call(call, naming.of_each(covariates), naming.of(by[0]) if by else None))
    terms += [_random_term(part, naming) for part in expansion.random]
    offsets = list(dict.fromkeys(expansion.offsets))
    return Formula(
        response=naming.of(response),
        terms=tuple(terms),
        has_intercept=expansion.has_intercept,
        offset=naming.of(chain_of("+", offsets)) if offsets else None,
        categorical=tuple(naming.categorical),
        labels=naming.labels,
    )


class _Naming:
    """Decides which column stands for each variable.

    Where it can, a factor of a raw column x just reads x as a factor. The model then needs no newer scorer.

        written     if x is also read as numbers      the column     coefficients are called
        C(x)        nowhere                           x              x.level
        C(x)        within an expression              derived        x.level
        factor(x)   nowhere                           x              factor(x).level
        factor(x)   alone, or within an expression    derived        factor(x).level
    """

    def __init__(
        self, variables: Variables, used: list[Expression], declared: Mapping[str, Call], numbers: Collection[str]
    ) -> None:
        self._variables = variables
        self._names: dict[Expression, str] = {}
        self.categorical: list[str] = []
        self.labels: dict[str, str] = {}
        expressions = [one for one in used if not isinstance(one, Name)]
        as_values = read_as_values([*expressions, *variables.definitions.values()])
        for name, call in declared.items():
            if name in as_values:
                self._names[column(name)] = derived_name = variables.name_of(call)
                self.labels[derived_name] = name
            else:
                self.categorical.append(name)
        taken = {*as_values, *numbers, *declared, *(one.name for one in used if isinstance(one, Name))}
        for expression in expressions:
            raw = _raw_column_within(expression, ("factor", "as.factor"), variables)
            if raw is not None and raw not in taken:
                taken.add(raw)
                self._names[expression] = raw
                self.categorical.append(raw)
                self.labels[raw] = expression.text

    def of(self, expression: Expression) -> str:
        return self._names.get(expression) or self._variables.name_of(expression)

    def of_each(self, expressions: Iterable[Expression]) -> tuple[str, ...]:
        return tuple(map(self.of, expressions))


def _random_term(part: RandomPart, naming: _Naming) -> RandomTerm:
    factors = naming.of_each(part.group)
    group = Group(":".join(naming.labels.get(name, name) for name in factors), factors)
    slopes = tuple(ParametricTerm(naming.of_each(slope)) for slope in part.slopes)
    return RandomTerm(group, slopes, part.has_intercept, part.is_correlated)


def _raw_column_within(node: Expression, functions: tuple[str, ...], variables: Variables) -> str | None:
    name = factored_column(node, functions)
    return None if name in variables.definitions else name
