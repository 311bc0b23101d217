"""A formula and H2O's lists of parameters give one list of terms."""

import dataclasses

import pytest

from linkfit.algorithms import anova, gam, glm, hglm
from linkfit.estimators.request import TrainArguments, make_request
from linkfit.parameters import PARAMS
from linkfit.terms.kinds import Group, ParametricTerm, RandomTerm, SmoothBasis, SmoothTerm

DOORS = {"glm": glm, "gam": gam, "anova": anova, "hglm": hglm}
CROSSED = [ParametricTerm(("a",)), ParametricTerm(("colour",)), ParametricTerm(("a", "colour"))]
SMOOTHS = [
    SmoothTerm(("u",), SmoothBasis.I_SPLINE, knot_count=5, is_rising=False),
    SmoothTerm(("b", "w"), SmoothBasis.THIN_PLATE),
]
SMOOTH_LISTS = {"gam_columns": ["u", ["b", "w"]], "bs": [2, 1], "num_knots": [5, None]}


def comparable(terms):
    return [(type(term), dataclasses.astuple(term)) for term in terms]


@pytest.mark.parametrize(
    ("algorithm", "formula", "x", "lists", "expected"),
    [
        ("glm", "a * colour", ["a"], {"interactions": ["a", "colour"]}, CROSSED),
        ("anova", "a * colour", ["a", "colour"], {}, CROSSED),
        (
            "gam",
            'a + s(U, bs="is", k=5, rising=False) + s(b, w)',
            ["a"],
            SMOOTH_LISTS | {"splines_non_negative": [False, True]},
            [ParametricTerm(("a",)), *SMOOTHS],
        ),
        (
            "hglm",
            "a + (0 + b | group)",
            ["a"],
            {"group_column": "group", "random_columns": ["b"], "random_intercept": False},
            [
                ParametricTerm(("a",)),
                RandomTerm(Group("group", ("group",), "group"), (ParametricTerm(("b",)),), has_intercept=False),
            ],
        ),
    ],
)
def test_a_formula_and_the_lists_give_the_same_terms(algorithm, formula, x, lists, expected, rows):
    defaults = PARAMS[algorithm].of({})
    by_formula = TrainArguments(None, None, f"real ~ {formula}", rows, None, None, {})
    by_lists = TrainArguments(x, "real", None, rows, None, None, lists)
    for call in (by_formula, by_lists):
        specification = DOORS[algorithm].specify(*make_request(defaults, call))
        assert comparable(specification.terms) == comparable(expected)
