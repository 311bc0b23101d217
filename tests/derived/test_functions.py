"""What each function and operator computes. Unless a formula is at hand, the expected values are R 4.2's."""

import math
import re

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy.interpolate import BSpline, CubicSpline

import linkfit as lf
from linkfit.derived.functions.catalog import FUNCTIONS
from tests.support.processes import ROOT

NA = None
INVALID = "invalid"
TABLE = pd.DataFrame({
    "x": [-2.5, -1, 0, 0.5, 2.5, 1000, None],
    "k": [3, 1, 2, 2, 3, 3, 1],
    "f": ["a", "b", "c", "a", None, "b", "a"],
    "flag": [True, False, True, True, False, False, True],
    "day": pd.to_datetime(["2019-12-31", "2020-01-01", "2020-01-02", "2021-06-01", None, "2018-01-01", "2020-01-01"]),
})  # fmt: skip
ALL_VALID = TABLE.assign(x=[1, 2, 0.5, 0.25, 2.5, 0.75, None])


def trained(expression, rows, **params):
    rows = pd.DataFrame(rows)
    rows["y"] = np.cos(np.arange(len(rows)))
    model = lf.GLM(derived={"it": expression}, alpha=0, lambda_=1, ignore_const_cols=False, **params)
    return model.train(["it"], "y", rows)


def computed(expression, rows=TABLE, training=None):
    """Return each row's number or level, NA, or INVALID. A basis gives a matrix."""
    scoring = trained(expression, rows if training is None else training, missing_values_handling="Skip").record.model
    results = []
    for _, row in pd.DataFrame(rows).iterrows():
        encoded = scoring.encode({name: [value] for name, value in row.items()})
        values = [encoded.data[column.name][0] for column in scoring.columns]
        levels = getattr(scoring.columns[0], "levels", None)
        if encoded.invalid or encoded.skipped is not None:
            results.append(INVALID if encoded.invalid else NA)
        elif levels:
            results.append([*levels, "unseen"][values[0]])
        else:
            results.append(values[0] if len(values) == 1 else values)
    return results


def flags(text):
    return [{"T": "True", "F": "False", "N": NA, "I": INVALID}[letter] for letter in text]


NUMBERS = {
    "-x^2 + 2^-1": [-5.75, -0.5, 0.5, 0.25, -5.75, -999999.5, NA],
    "2^k^2 / 4 * 2": [256, 1, 8, 8, 256, 256, 1],
    "k ** 2 - -k": [12, 2, 6, 6, 12, 12, 2],
    "x %% 2": [1.5, 1, 0, 0.5, 0.5, 0, NA],
    "x %% -2": [-0.5, -1, 0, -1.5, -1.5, 0, NA],
    "1 + x %/% 2 * 3": [-5, -2, 1, 1, 4, 1501, NA],
    "1 / x": [-0.4, -1, INVALID, 2, 0.4, 0.001, NA],
    "x^-1": [-0.4, -1, INVALID, 2, 0.4, 0.001, NA],
    "x^0.5": [INVALID, INVALID, 0, 0.5**0.5, 2.5**0.5, 1000**0.5, NA],
    "x^k": [-15.625, -1, 0, 0.25, 15.625, 1e9, NA],
    "np.power(x, 200)": [2.5**200, 1, 0, 0.5**200, 2.5**200, INVALID, NA],
    "log(x)": [INVALID, INVALID, INVALID, math.log(0.5), math.log(2.5), math.log(1000), NA],
    "log(k, base = 3) + log2(k)": [1 + math.log2(3), 0, *[math.log(2, 3) + 1] * 2, *[1 + math.log2(3)] * 2, 0],
    "floor(log10(x))": [INVALID, INVALID, INVALID, -1, 0, 3, NA],
    "np.log1p(x)": [INVALID, INVALID, 0, math.log(1.5), math.log(3.5), math.log(1001), NA],
    "exp(x)": [*np.exp([-2.5, -1, 0, 0.5, 2.5]), INVALID, NA],
    "expm1(x)": [*np.expm1([-2.5, -1, 0, 0.5, 2.5]), INVALID, NA],
    "x * 1e298": [-2.5e298, -1e298, 0, 0.5e298, 2.5e298, INVALID, NA],
    "sqrt(x)": [INVALID, INVALID, 0, 0.5**0.5, 2.5**0.5, 1000**0.5, NA],
    "abs(x)": [2.5, 1, 0, 0.5, 2.5, 1000, NA],
    "sin(pi * k / 2) + 2 * cos(np.pi * k)": [-3, -1, 2, 2, -3, -3, -1],
    "floor(x)": [-3, -1, 0, 0, 2, 1000, NA],
    "ceiling(x)": [-2, -1, 0, 1, 3, 1000, NA],
    "round(x)": [-2, -1, 0, 0, 2, 1000, NA],
    "round(k / 10 + 0.05, 1)": [0.3, 0.2, 0.2, 0.2, 0.3, 0.3, 0.2],
    "round(x * 10, digits = -1)": [-20, -10, 0, 0, 20, 10000, NA],
    "pmin(x, k, 2.8, Inf)": [-2.5, -1, 0, 0.5, 2.5, 2.8, NA],
    "pmax(x, 0)": [0, 0, 0, 0.5, 2.5, 1000, NA],
    "np.clip(x, -1, 1)": [-1, -1, 0, 0.5, 1, 1, NA],
    "flag + (f == 'a') * 2": [3, 0, 1, 3, NA, 0, 3],
    "ifelse(x > 0, log10(x * 100), -1)": [-1, -1, -1, math.log10(50), math.log10(250), 5, NA],
    "ifelse(is.na(x), 7, x)": [-2.5, -1, 0, 0.5, 2.5, 1000, 7],
    "np.where(x == -1, NA, k)": [3, NA, 2, 2, 3, 3, NA],
    "ifelse(x > 0, 1, 1 / (k - 1))": [0.5, INVALID, 1, 1, 1, 1, NA],
    "scale(k, 1, 1) - scale(k, TRUE, 1)": [8 / 7] * 7,
    "ifelse(k == 3, x, 0)": [-2.5, 0, 0, 0, 2.5, 1000, 0],
    "cut(k, 0:3, labels = FALSE)": [3, 1, 2, 2, 3, 3, 1],
    "scale(k, center = 1, scale = 2)": [1, 0, 0.5, 0.5, 1, 1, 0],
}
LEVELS = {
    "x >= 0.5": flags("FFFTTTN"),
    "!x < 0 & k != 2": flags("FFFFTTN"),
    "x > 0 & k == 2": flags("FFFTFFF"),
    "x > 0 | k == 1": flags("FTFTTTT"),
    "is.na(x) | x > 1": flags("FFFFTTT"),
    "x > 0 & log(x) > 0": flags("FFFFTTN"),
    "log(x) > 0": flags("IIIFTTN"),
    "2 == k | 3 <= k": flags("TFTTTTF"),
    "k %in% c(1, 3)": flags("TTFFTTT"),
    "f %in% ['b', 'c']": flags("FTTFNTF"),
    "f %in% c('b', NA)": flags("FTFFTTF"),
    "f != 'a'": flags("FTTFNTF"),
    "flag == TRUE & k == '3'": flags("TFFFFFF"),
    "day >= '2020-01-01'": flags("FTTTNFT"),
    "ifelse(flag, f, 'b') == f": flags("TTTTNTT"),
    "ifelse(k > 2, 'high', f)": ["high", "b", "c", "a", "high", "high", "a"],
    "factor(k + 0.5)": ["3.5", "1.5", "2.5", "2.5", "3.5", "3.5", "1.5"],
    "factor(k, levels = c(3, 2, 1), labels = c('c', 'b', 'a'))": list("cabbcca"),
    "interaction(f, k > 1)": ["a.True", "b.False", "c.True", "a.True", NA, "b.True", "a.False"],
    "addNA(f)": ["a", "b", "c", "a", "NA", "b", "a"],
    "collapse(f, `a or c` = c('a', 'c'))": ["a or c", "b", "a or c", "a or c", NA, "b", "a or c"],
    "lump(f, min_share = 0.2)": ["a", "b", "Other", "a", NA, "b", "a"],
    "cut(x, c(0, 0.5, 2.5))": [INVALID, INVALID, INVALID, "(0,0.5]", "(0.5,2.5]", INVALID, NA],
    "cut(x, c(0, 0.5, 2.5), include.lowest = T)": [INVALID, INVALID, "[0,0.5]", "[0,0.5]", "(0.5,2.5]", INVALID, NA],
    "cut(x, c(0, 0.5, Inf), right = FALSE)": [INVALID, INVALID, "[0,0.5)", *["[0.5,Inf)"] * 3, NA],
    "cut(k, seq(0, 4, by = 2), c('low', 'high'))": ["high", "low", "low", "low", "high", "high", "low"],
    "cut(day, c('2017-01-01', '2020-01-01', '2022-01-01'), c('old', 'new'))": [
        "old",
        "old",
        "new",
        "new",
        NA,
        "old",
        "old",
    ],
    "cut(day, 2)": [
        *["(2019-09-16T12:00,2021-06-02T05:55:41]"] * 4,
        NA,
        "(2017-12-30T18:04:19,2019-09-16T12:00]",
        "(2019-09-16T12:00,2021-06-02T05:55:41]",
    ],
    "ifelse(k > 0, day, NA) > '2020-01-01'": flags("FFTTNFF"),
    "factor(k * 0.1 * 3 - (k == 1) * 0.3 + (k == 2) * 0.3)": ["0.9", "0", "0.9", "0.9", "0.9", "0.9", "0"],
    "cut(k, 2)": ["(2,3.002]", "(0.998,2]", "(0.998,2]", "(0.998,2]", "(2,3.002]", "(2,3.002]", "(0.998,2]"],
}


@pytest.mark.parametrize("expression", NUMBERS)
def test_an_expression_of_numbers_has_rs_value(expression):
    training = ALL_VALID.assign(x=ALL_VALID["x"] * 1e-200) if "e298" in expression else ALL_VALID
    expected = [
        one if one in (NA, INVALID) else pytest.approx(one, rel=1e-14, abs=1e-15) for one in NUMBERS[expression]
    ]
    assert computed(expression, training=training) == expected


@pytest.mark.parametrize("expression", LEVELS)
def test_a_condition_or_a_factor_has_rs_value(expression):
    training = ALL_VALID if INVALID in LEVELS[expression] else TABLE
    assert computed(expression, training=training) == LEVELS[expression]


@pytest.mark.parametrize(
    ("expression", "order"),
    [
        ("relevel(f, ref = 'c')", "cab"),
        ("C(f, Treatment('b'))", "bac"),
        ("relevel(f, 3)", "cab"),
        ("relevel(k, 2)", "213"),
        ("relevel(k + 5, 8)", "867"),
        ("C(k, Treatment(2))", "213"),
        ("C(f, Treatment(-1))", "cab"),
        ("C(f, Treatment)", "abc"),
        ("ifelse(flag, cut(k, 0:3, c('z', 'y', 'x')), 'a')", "zyxa"),
        ("C(f, levels = ['c', 'b', 'a'])", "cba"),
        ("cut(k, c(0, 1, 2, 3), c('z', 'y', 'x'))", "zyx"),
        ("interaction(k - 1 > 0, flag)", ["False.False", "True.False", "False.True", "True.True"]),
        ("interaction(as.factor(k %/% 3), flag + 0)", ["0.0", "1.0", "0.1", "1.1"]),
    ],
)
def test_levels_keep_their_order(expression, order):
    assert trained(expression, TABLE).record.model.columns[0].levels == tuple(order)


def test_a_chosen_reference_level_has_no_coefficient_even_under_a_penalty():
    assert trained("relevel(f, 'c')", TABLE).coef_names() == ["Intercept", "it.a", "it.b"]


X = np.random.default_rng(0).gamma(2, 3, 60)
BEYOND = np.array([-4, 0.5, 3, 11, 60])


def basis(expression, at=X):
    return np.array(computed(expression, {"x": at}, training={"x": X}))


@pytest.mark.parametrize("shift", [0, 1.6e9])
def test_poly_is_the_orthonormal_basis_of_the_training_rows(shift):
    q, r = np.linalg.qr(np.vander(X + shift - (X + shift).mean(), 5, increasing=True))
    expected = (q * np.sign(r.diagonal()))[:, 1:]
    np.testing.assert_allclose(basis(f"poly(x + {shift}, 4)"), expected, atol=1e-7 if shift else 1e-12)
    np.testing.assert_allclose(basis("poly(x, 2, raw = TRUE)"), np.column_stack([X, X**2]))


def test_scale_uses_the_training_mean_and_standard_deviation():
    np.testing.assert_allclose(basis("scale(x)", BEYOND), (BEYOND - X.mean()) / X.std(ddof=1))
    np.testing.assert_allclose(basis("scale(x, center = FALSE)", BEYOND), BEYOND / np.sqrt((X**2).sum() / 59))
    np.testing.assert_allclose(basis("scale(x, scale = FALSE)", BEYOND), BEYOND - X.mean())


@pytest.mark.parametrize("arguments", ["df=6", "df=3, degree=1", "knots=[2, 5, 5], degree=2"])
def test_bs_equals_patsys(arguments):
    expected = patsy.dmatrix(f"0 + bs(x, {arguments})", {"x": X})
    np.testing.assert_allclose(basis(f"bs(x, {arguments})"), expected, atol=1e-13)


def test_bs_continues_its_polynomials_beyond_its_boundary_knots():
    expected = BSpline([1] * 4 + [4] + [12] * 4, np.eye(5), 3)(BEYOND)[:, 1:]
    np.testing.assert_allclose(basis("bs(x, knots = 4, Boundary.knots = c(1, 12))", BEYOND), expected, atol=1e-11)


def test_ns_is_the_natural_spline_on_quantile_knots_and_straight_beyond():
    knots = np.quantile(X, np.linspace(0, 1, 5))
    spline = CubicSpline(knots, basis("ns(x, 4)", knots), bc_type="natural")
    inside = BEYOND.clip(knots[0], knots[-1])
    expected = spline(inside) + (BEYOND - inside)[:, None] * spline(inside, 1)
    np.testing.assert_allclose(basis("ns(x, df = 4)", BEYOND), expected, atol=1e-11)


def test_ns_has_rs_own_columns():
    columns = computed("ns(x, 3)", {"x": [1, 2, 4, 7, 11, 16, 22]})
    np.testing.assert_allclose(columns[3], [0.041318972594, 0.587172059266, -0.357062460431], rtol=1e-9)


def test_tied_knots_give_way_to_those_of_the_distinct_values():
    model = trained("ns(x, 3)", {"x": [0] * 20 + [1, 2, 3, 4, 5, 6]})
    assert "knots = c(2, 4)" in model.derived_columns()["learned"][0] and "tie" in model.warnings[0]


def test_bands_have_about_equal_weight_and_round_edges():
    x = np.random.default_rng(1).lognormal(8, 1, 20_000)
    weights = np.where(x > 3000, 3.0, 1.0)
    levels = trained("band(x, 5)", {"x": x, "w": weights}, weights_column="w").record.model.columns[0].levels
    edges = [float(level[1:].split(",")[0]) for level in levels[1:]]
    shares = np.bincount(np.searchsorted(edges, x), weights) / weights.sum()
    np.testing.assert_allclose(shares, 0.2, atol=0.009)
    assert all(edge % 10 == 0 for edge in edges) and levels[0].startswith("(-Inf,") and levels[-1].endswith(",Inf]")


@pytest.mark.parametrize(
    ("x", "levels"),
    [
        ([0] * 14 + [1, 2, 3, 4, 5, 6], ("(-Inf,0]", "(0,1]", "(1,Inf]")),
        ([1, 2] + [9] * 18, ("(-Inf,2]", "(2,Inf]")),
        ([1, 2, 3, 4, 5, 6, 7, 8], ("(-Inf,2]", "(2,4]", "(4,6]", "(6,Inf]")),
    ],
)
def test_ties_make_fewer_bands_and_none_is_empty(x, levels):
    assert trained("band(x, 4)", {"x": x}).record.design.derivation.derived[0].levels == levels


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("log(f)", r'"log\(f\)", at position 1, .* needs numbers, but got the categorical column "f"'),
        ("k + f", "needs numbers"),
        ("k == 'three'", 'compares numbers with the text "three"'),
        ("f == ''", "is.na"),
        ("poly(k, 3)", "more distinct values"),
        ("poly(k, x)", "constant"),
        ("poly(k, 1.5)", "whole number"),
        ("poly(k, 2, simple = TRUE)", 'no argument "simple"'),
        ("pmin(k, 2, na.rm = TRUE)", 'no argument "na.rm"'),
        ("sqrt(k, 2)", "too many"),
        ("cut(k)", 'lacks the argument "breaks"'),
        ("cut(k, c(0, 2, 2))", "distinct breaks"),
        ("cut(k, c(0, 2, 4), 'one')", r"2 band\(s\), but 1 label"),
        ("ns(k, df = 4, knots = 2)", "Give only one"),
        ("bs(k, knots = 7)", "strictly between 1 and 3"),
        ("scale(k * 0)", "divide by 0"),
        ("lump(f, 2)", "between 0 and 1"),
        ("collapse(f, p = 'a', q = c('a', 'b'))", "two groups"),
        ("cut(k, 0:3) == 'low'", "not a level"),
        ("log(poly(k, 2))", "a basis"),
        ("c(1, 2)", "one value for each row"),
        ("log(2)", "does not depend on any column"),
        ("cbind(k, k)", "as the response"),
        ("relevel(f, 'A')", 'not a level. Did you mean "a"'),
        ("C(f, Sum)", 'contrast "Sum" is not supported'),
        ("f == NA", "is.na"),
        ("I(f = 'a')", "write =="),
        ("day > 2020-01-01", "in quotes"),
        ("mean(k)", 'nearest known one is "scale"'),
        ("k // 2", "%/%"),
        ("it + 1", "on itself"),
    ],
)
def test_a_misuse_is_refused_with_its_place(expression, message):
    with pytest.raises(lf.LinkfitError, match=message):
        trained(expression, TABLE)


def test_the_docs_list_every_function():
    listed = set(re.findall(r"[A-Za-z][\w.]*(?=[(`])", (ROOT / "docs/formulas.md").read_text()))
    assert FUNCTIONS.keys() <= listed


def test_the_examples_of_the_docs_fit_their_models():
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs/formulas.md").read_text(), re.DOTALL):
        exec(example, names)
    with_formula = names["model"].predict(names["ships"])["predict"]
    without_formula = names["tariff"].predict(names["ships"])["predict"]
    np.testing.assert_allclose(with_formula, without_formula, rtol=1e-5)


def test_a_remainder_is_never_negative_for_a_positive_divisor():
    just_below = np.nextafter(np.arange(1, 60) * 0.1, 0)
    remainders = np.array(computed("x %% 0.1", {"x": just_below}))
    assert (remainders >= 0).all() and (remainders <= 0.1).all()


@pytest.mark.parametrize("seed", range(30))
def test_every_band_has_a_training_row(seed):
    generator = np.random.default_rng(seed)
    rows = {"x": generator.lognormal(2, 2, 12).round(), "w": generator.lognormal(0, 2, 12)}
    design = trained("band(x, 40)", rows, weights_column="w").record.design
    assert design.derivation.derived[0].levels == design.columns[0].levels


@pytest.mark.parametrize(
    ("expression", "new", "expected"),
    [
        ("factor(k + 0)", {"k": [2, 2.5, 9]}, ["2", "unseen", "unseen"]),
        ("interaction(f, flag)", {"f": ["new", "a"], "flag": [False, True]}, ["unseen", "a.True"]),
        ("factor(f, c('a', 'b', 'c'))", {"f": ["new", "c"]}, [INVALID, "c"]),
        ("ifelse(k == 1, FALSE, f == relevel(f, 'b'))", {"f": ["new", "a"], "k": [2, 2]}, ["False", "True"]),
    ],
)
def test_an_unseen_value_passes_for_no_known_one(expression, new, expected):
    training = TABLE.assign(k=[3, 2, 2, 2, 1, 1, 2])
    assert computed(expression, new, training) == expected


def test_a_flag_that_never_varied_in_training_is_still_a_flag():
    assert computed("k + flag", {"k": [1], "flag": [True]}, TABLE.assign(flag=False)) == [2]


def test_lumping_counts_weights():
    model = trained("lump(f, 0.3)", {"f": list("aaaabc"), "w": [1, 1, 1, 1, 9, 1]}, weights_column="w")
    assert model.record.model.columns[0].levels == ("b", "Other")


def test_knots_within_given_boundaries_are_quantiles_of_the_rows_within():
    model = trained("ns(x, 2, Boundary.knots = c(0, 10))", {"x": [1, 2, 3, 50, 60, 70, 80]})
    assert "knots = c(2)" in model.derived_columns()["learned"][0]
