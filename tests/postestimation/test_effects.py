"""Marginal means, contrasts and marginal effects, beside averages of predictions."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import sparse, special, stats
from statsmodels.stats.multicomp import pairwise_tukeyhsd
from statsmodels.stats.multitest import multipletests

import linkfit as lf
from linkfit.inference.multiplicity import tukey
from tests.support.peers import ROWS, our_fit
from tests.support.tables import mixed, with_gaps

COLOURS = ["blue", "green", "red"]


def grid(**values):
    return pd.DataFrame(product(*values.values()), columns=list(values))


def by_differences(model, estimate):
    """Return the delta method's errors of a function of the model, from its differences in each coefficient."""
    changes = []
    for name, value in model.coef().items():
        higher, lower = (estimate(model.with_coefficients({name: value + step})) for step in (1e-6, -1e-6))
        changes.append((np.array(higher) - lower) / 2e-6)
    gradients = np.array(changes).T
    return np.sqrt((gradients @ model.vcov().to_numpy() * gradients).sum(axis=-1))


@pytest.mark.parametrize("params", [{}, {"cluster_column": "group"}, {"weights_column": "w"}])
def test_marginal_means_average_the_whole_grid_on_the_link_scale(params, either_cpu_path):
    rows = ROWS.assign(years=np.exp(ROWS["exposure"]))
    formula = "count ~ colour * size + poly(a, 2):size + log(b) + flag + offset(log(years))"
    model = lf.fit(formula, rows, family="poisson", **params)
    typical_years = np.exp(rows["exposure"].mean())
    means = {"a": [rows["a"].mean()], "b": [rows["b"].mean()], "years": [typical_years]}
    cells = grid(colour=COLOURS, size=["large", "small"], flag=[0, 1], **means)

    def averaged(model):
        return np.exp(np.log(model.predict(cells)["predict"]).groupby(cells["colour"]).mean())

    table = model.marginal_means("colour", level=0.9)
    assert list(table.columns) == ["colour", "estimate", "std_error", "lower", "upper"]
    np.testing.assert_allclose(table["estimate"], averaged(model))
    np.testing.assert_allclose(table["std_error"], by_differences(model, averaged), rtol=1e-6)
    on_link = model.marginal_means("colour", scale="link")
    np.testing.assert_allclose(
        np.log(table["upper"]), on_link["estimate"] + stats.norm.ppf(0.95) * on_link["std_error"]
    )
    rates = model.marginal_means("colour", offset=False)["estimate"]
    np.testing.assert_allclose(rates * typical_years, table["estimate"])
    np.testing.assert_allclose(rates * 3, model.marginal_means("colour", at={"years": 3})["estimate"])


def test_by_and_at_give_the_predictions_of_those_cells():
    model = lf.fit("positive ~ s(u, by=colour) + colour + size + (1 | group)", ROWS, family="gamma", link="log")
    table = model.marginal_means("u", "colour", at={"u": [0.2, 0.7], "size": "small"})
    assert table[["u", "colour"]].values.tolist() == [[u, colour] for colour in COLOURS for u in (0.2, 0.7)]
    predicted = model.predict(table.assign(size="small"), random=False, interval=0.95)
    np.testing.assert_allclose(table[["estimate", "lower", "upper"]], predicted)


def test_a_number_that_enters_by_bands_is_a_factor_of_them():
    banded = lf.fit("real ~ cut(u, c(0, 0.2, 1)) + colour", ROWS)
    rows = ROWS.assign(u=np.where(ROWS["u"] > 0.2, "(0.2,1]", "(0,0.2]"))
    plain = lf.fit("real ~ u + colour", rows)
    for column in ("u", "colour"):
        pd.testing.assert_frame_equal(banded.marginal_means(column), plain.marginal_means(column))
    np.testing.assert_allclose(banded.marginal_effects(ROWS).iloc[:, 1:], plain.marginal_effects(rows).iloc[:, 1:])
    assert banded.marginal_means("u", at={"u": 0.9})["estimate"][0] == pytest.approx(
        plain.marginal_means("u")["estimate"][1]
    )


def test_the_means_of_two_hundred_factors_need_no_grid_of_them_all():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.choice(["no", "yes"], (900, 200))).add_prefix("f").assign(y=random.normal(size=900))
    model = lf.fit("y ~ .", rows)
    intercept, first, *others = model.coef().values()
    np.testing.assert_allclose(
        model.marginal_means("f0")["estimate"], intercept + sum(others) / 2 + np.array([0, first])
    )


def test_a_mean_over_an_empty_cell_is_left_empty_but_other_contrasts_stand():
    rows = ROWS.query("not (colour == 'red' and size == 'small')").assign(side=lambda rows: rows["flag"].astype(str))
    model = lf.fit("real ~ colour * size + side", rows, categorical=["side"])
    with pytest.warns(lf.FitWarning, match="cannot be estimated"):
        assert model.marginal_means("colour")["estimate"].isna().tolist() == [False, False, True]
    assert model.contrasts("colour")["p_value"].isna().tolist() == [False, True, True]
    assert model.contrasts("side")["estimate"][0] == pytest.approx(-model.coef()["side.1"])


def test_contrasts_equal_tukeys_and_holms():
    model = lf.fit("real ~ factor(w)", ROWS)
    peer = pairwise_tukeyhsd(ROWS["real"], ROWS["w"])
    table = model.contrasts("w")
    assert table["contrast"].tolist() == ["1 - 2", "1 - 3", "2 - 3"]
    np.testing.assert_allclose(table[["estimate", "p_value"]], np.column_stack([-peer.meandiffs, peer.pvalues]), 1e-6)
    plain = model.contrasts("w", "none")["p_value"]
    assert plain[0] == pytest.approx(model.coef_with_p_values()["p_value"][1])
    np.testing.assert_allclose(model.contrasts("w", "holm")["p_value"], multipletests(plain, method="holm")[1])


def test_contrasts_are_adjusted_within_each_value_of_by():
    model = our_fit("probit", "colour * size")
    both = model.contrasts("colour", "holm", by="size")
    one = model.contrasts("colour", "holm", at={"size": "small"})
    pd.testing.assert_frame_equal(both.query("size == 'small'").drop(columns="size").reset_index(drop=True), one)


@pytest.mark.parametrize("df", [1, 2.5, 30, 5000, np.inf])
def test_the_studentized_range_equals_scipys_and_keeps_its_tail(df):
    t = np.array([0.3, 2, 3.5])
    np.testing.assert_allclose(tukey(t, 7, np.full(3, df)), stats.studentized_range.sf(t * 2**0.5, 7, df), rtol=1e-5)
    far = np.array([0.0, 1, 10, 25])
    np.testing.assert_allclose(tukey(far, 2, np.full(4, df)), 2 * stats.t.sf(far, df), rtol=1e-5)


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
def test_the_means_and_effects_of_many_classes_are_of_their_probabilities(family):
    model = lf.fit("grade ~ a + colour", ROWS, family=family)
    cells = grid(colour=COLOURS, a=[ROWS["a"].mean()])
    np.testing.assert_allclose(
        model.marginal_means("colour")["estimate"], model.predict(cells).iloc[:, 1:].T.values.ravel()
    )
    higher, lower = (model.predict(ROWS.assign(a=ROWS["a"] + step)).iloc[:, 1:].mean() for step in (1e-6, -1e-6))
    np.testing.assert_allclose(model.marginal_effects(ROWS)["estimate"][:4], (higher - lower) / 2e-6, rtol=1e-6)


def test_a_saturated_multinomials_means_have_binomial_errors():
    table = lf.fit("grade ~ colour", ROWS).marginal_means("colour")
    counts = ROWS["colour"].value_counts()[table["colour"]].to_numpy()
    np.testing.assert_allclose(table["std_error"], np.sqrt(table["estimate"] * (1 - table["estimate"]) / counts))
    np.testing.assert_allclose(special.logit(table[["lower", "upper"]]).mean(axis=1), special.logit(table["estimate"]))


def test_marginal_effects_equal_statsmodels():
    ours = lf.fit("flag ~ a + b + size", ROWS, family="binomial").marginal_effects(ROWS, level=0.9)
    peer = smf.logit("flag ~ a + b + size", ROWS).fit(disp=0).get_margeff(dummy=True).summary_frame(0.1)
    assert ours["term"].tolist() == ["a", "b", "size.small"]
    np.testing.assert_allclose(ours.iloc[:, 1:], peer.iloc[[1, 2, 0], [0, 1, 4, 5, 3]], rtol=1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        "poly(u, 3) * colour + a:u",
        "ns(u, 3) + sqrt(u) + log(u):colour",
        "bs(u, 4) + I(1 / (u + 1)) + lump(colour, 0.35)",
        "I(sin(3 * u) * exp(u)) + I(2^u) + pmax(u, 0.5) + abs(u - 0.3) + colour",
        "I(cos(u) - log1p(u)) + ifelse(colour == 'red', u^2, -expm1(u)) + pmin(a, u) + offset(u / 2)",
    ],
)
def test_a_marginal_effect_goes_through_every_term_that_reads_the_column(terms, either_cpu_path):
    model = lf.fit(f"count ~ {terms}", ROWS, family="poisson")

    def effects(model):
        def mean(**changes):
            return model.predict(ROWS.assign(**changes))["predict"].mean()

        return [(mean(u=ROWS["u"] + 1e-6) - mean(u=ROWS["u"] - 1e-6)) / 2e-6, mean(colour="red") - mean(colour="blue")]

    table = model.marginal_effects(ROWS).set_index("term").loc[["u", "colour.red"]]
    np.testing.assert_allclose(table["estimate"], effects(model), rtol=1e-6)


def test_the_errors_of_marginal_effects_are_the_delta_methods():
    model = lf.fit("count ~ poly(u, 2) * colour + a", ROWS, family="poisson", cluster_column="group")

    def effects(model):
        def mean(**changes):
            return model.predict(ROWS.assign(**changes))["predict"].mean()

        return [(mean(u=ROWS["u"] + 1e-3) - mean(u=ROWS["u"] - 1e-3)) / 2e-3, mean(colour="red") - mean(colour="blue")]

    table = model.marginal_effects(ROWS).set_index("term").loc[["u", "colour.red"]]
    np.testing.assert_allclose(table["std_error"], by_differences(model, effects), rtol=1e-4)


def test_rows_on_the_edge_of_a_step_add_no_slope():
    model = lf.fit("real ~ w + floor(w / 2)", ROWS)
    assert model.marginal_effects(ROWS)["estimate"][0] == pytest.approx(model.coef()["w"])


@pytest.mark.parametrize("formula", ["count ~ te(u, a) + (u || group)", "count ~ u * a + (u | group)"])
@pytest.mark.parametrize("random", [True, False])
def test_a_slope_goes_through_smooths_and_random_slopes(formula, random):
    rows = mixed(400).assign(count=lambda rows: rows["count"] * (1 + (rows["group"] > "g3") * (3 * rows["u"]).round()))
    model = lf.fit(formula, rows, family="poisson")
    higher, lower = (model.predict(rows.assign(u=rows["u"] + step), random=random).mean() for step in (1e-6, -1e-6))
    table = model.marginal_effects(rows, random=random).set_index("term")
    assert table["estimate"]["u"] == pytest.approx((higher - lower).item() / 2e-6, rel=1e-6) and len(table) == 2


def test_effects_are_from_the_reference_level_and_over_the_rows_with_a_value():
    rows = with_gaps(ROWS)
    params = {"compute_p_values": True, "reference_levels": {"colour": "red"}, "offset_column": "exposure"}
    model = lf.GLM(family="poisson", **params).train(["a", "colour"], "count", rows)
    table = model.marginal_effects(rows.drop(columns=["count", "exposure"]), offset=False)
    assert table["term"].tolist() == ["a", "colour.blue", "colour.green"]
    rates = model.predict(rows.dropna(subset="a"), offset=False)["predict"]
    assert table["estimate"][0] == pytest.approx(model.coef()["a"] * rates.mean())


@pytest.mark.parametrize(
    ("method", "arguments", "words"),
    [
        ("marginal_means", {"column": "color"}, 'Did you mean "colour"'),
        ("marginal_means", {"column": "colour", "by": "colour"}, "must differ"),
        ("marginal_means", {"column": "colour", "at": {"colour": "pink"}}, "no level"),
        ("marginal_means", {"column": "b", "at": {"b": "ten"}}, "needs a number"),
        ("marginal_means", {"column": "b", "at": {"b": -1}}, r"log\(b\).* is invalid"),
        ("marginal_means", {"column": "b", "level": 95}, "between 0 and 1"),
        ("contrasts", {"column": "b"}, "at least two"),
        ("contrasts", {"column": "colour", "adjust": "sidak"}, "tukey"),
    ],
)
def test_a_grid_that_cannot_be_made_is_refused(method, arguments, words):
    with pytest.raises(lf.LinkfitError, match=words):
        getattr(lf.fit("real ~ log(b) + colour", ROWS), method)(**arguments)


def test_the_contrasts_of_many_classes_are_log_odds_ratios():
    counts = pd.crosstab(ROWS["size"], ROWS["grade"])
    log_odds = np.log(counts.div(counts["g1"], axis=0))
    table = lf.fit("grade ~ size", ROWS).contrasts("size")
    np.testing.assert_allclose(table["estimate"], (log_odds.loc["large"] - log_odds.loc["small"])[table["class"]])
    # Green rows have the higher grades.
    ordinal = lf.fit("grade ~ colour", ROWS, family="ordinal")
    assert ordinal.contrasts("colour")["estimate"][0] == pytest.approx(ordinal.coef()["colour.green"])
    assert ordinal.contrasts("colour")["estimate"][0] < 0


@pytest.mark.parametrize("term", ["ifelse(u > 0.5, 1, 0)", "round(5 * u)", "u"])
def test_a_column_without_a_slope_is_left_empty_and_named(term):
    rows = ROWS.assign(u=2 * ROWS["a"]) if term.startswith("u") else ROWS
    with pytest.warns(lf.FitWarning, match='effect of "u" is left empty'):
        table = lf.fit(f"real ~ a + {term}", rows).marginal_effects(rows)
    assert table["term"].tolist() == ["a", "u"] and table.iloc[1, 1:].isna().all()


@pytest.mark.parametrize(
    ("formula", "rows", "words"),
    [
        ("real ~ sqrt(count)", ROWS, "infinite"),
        ("real ~ colour * size", ROWS.query("not (colour == 'red' and size == 'small')"), "no training rows"),
        ("flag ~ real", ROWS.assign(flag=ROWS["real"] > 0), "is separated"),
    ],
)
def test_doubtful_effects_come_with_a_warning(formula, rows, words):
    model = lf.fit(formula, rows)
    with pytest.warns(lf.FitWarning, match=words):
        assert np.isfinite(model.marginal_effects(rows)["estimate"]).all()


def test_means_are_refused_for_a_sparse_matrix_and_for_too_many_coefficients():
    matrix = sparse.random(200, 3, density=0.3, format="csr", random_state=0)
    model = lf.GLM(compute_p_values=True).train(y=ROWS["real"][:200].to_numpy(), training_frame=matrix)
    assert len(model.vcov()) == 4
    with pytest.raises(lf.UnsupportedError, match="sparse matrix"):
        model.marginal_effects(matrix)
    rows = pd.DataFrame({"zip": np.arange(5000) % 1700, "y": np.sin(np.arange(5000))})
    model = lf.fit("y ~ factor(zip)", rows)
    assert model.drop1(rows)["df"].tolist() == [1699]
    with pytest.raises(lf.UnsupportedError, match="1,500 coefficients"):
        model.marginal_means("zip")
