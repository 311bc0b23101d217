import numpy as np
import pytest
import statsmodels.formula.api as smf

import linkfit as lf
from tests.support.tables import fit


@pytest.mark.parametrize(
    "terms",
    [
        "a * colour",
        "a:colour",
        "colour:size - 1",
        "0 + a + C(w)",
        "(a + b + size) ** 2 - a:b",
        "colour / a",
        "a * b * size",
        "1",
    ],
)
def test_formulas_mean_what_they_do_in_statsmodels(terms, rows):
    model, peer = (
        lf.GLM(compute_p_values=True).train(formula=f"real ~ {terms}", training_frame=rows),
        smf.ols(f"real ~ {terms}", rows).fit(),
    )
    np.testing.assert_allclose(model.predict(rows)["predict"], peer.fittedvalues, atol=1e-9)
    assert model.residual_degrees_of_freedom() == peer.df_resid


def test_smooths_offsets_groups_and_odd_names(rows):
    odd = rows.rename(columns={"a": "a^2 (m)"})
    gam = lf.GAM(family="poisson").train(
        formula="count ~ `a^2 (m)` + s(u, k=6, bs='ms') + s(b) + offset(exposure)", training_frame=odd
    )
    same = fit(
        odd,
        "count",
        ["a^2 (m)"],
        family="poisson",
        gam_columns=["u", "b"],
        bs=[3, 0],
        num_knots=[6, 10],
        offset_column="exposure",
    )
    assert gam.coef() == same.coef()
    hglm = lf.HGLM().train(formula="real ~ a + (0 + u | group)", training_frame=rows)
    assert hglm.coef() == fit(rows, x=["a"], group_column="group", random_columns=["u"], random_intercept=False).coef()
    assert lf.ANOVAGLM().train(formula="real ~ (colour + a)^2 + size", training_frame=rows).result()[
        "term"
    ].tolist() == ["colour", "a", "size", "colour:a", "Residuals"]


@pytest.mark.parametrize(
    "formula",
    [
        "real ~ log(a)",
        "real ~ s(u)",
        "real ~ (1 | group)",
        "real ~",
        "a + b",
        "real ~ `a",
        "real ~ a b",
        "real ~ a > 1",
        "real ~ a[b]",
    ],
)
def test_what_a_model_cannot_hold_is_refused(formula, rows):
    with pytest.raises(lf.LinkfitError):
        lf.GLM().train(formula=formula, training_frame=rows)


def test_nothing_is_evaluated(rows, tmp_path):
    for call in ("open('{}', 'w')", "I(open('{}', 'w'))", "{{open('{}', 'w')}}", "s(u, k=open('{}', 'w'))"):
        with pytest.raises(lf.LinkfitError):
            lf.GAM().train(formula="real ~ " + call.format(tmp_path / "made"), training_frame=rows)
    assert not list(tmp_path.iterdir())
