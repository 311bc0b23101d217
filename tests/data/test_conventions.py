"""A model reads later rows as its training data was read."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import linkfit as lf
from linkfit.cli import main
from linkfit.data.conventions import Conventions

pytestmark = pytest.mark.usefixtures("here")

# The fee is the weight over 1,000, plus a half.
GERMAN = "weight;fee\n" + "".join(f"{tonnes}.000;{tonnes},5\n" for tonnes in range(1, 13))
LATER = "weight;fee\n2.500;3\n7.500;8\n"


def file(text, name="rows.csv", encoding="utf-8"):
    Path(name).write_text(text, encoding=encoding)
    return name


def trained(text, x, y, **options):
    """After a trip through a model file."""
    encoding = options.get("encoding", "utf-8")
    model = lf.GLM(lambda_=0).train(x, y, file(text, "train.csv", encoding), **options)
    return lf.load(model.save("model.linkfit"))


def predicted(model, text, **options):
    return model.predict(file(text), **options)["predict"].tolist()


@pytest.mark.parametrize("options", [{}, {"decimal": ","}])
def test_every_method_uses_the_decimal_mark_of_training(options):
    model = trained(GERMAN, ["weight"], "fee", nfolds=2, keep_cross_validation_models=True, **options)
    later = file(LATER)
    assert model.predict(later)["predict"].tolist() == pytest.approx([3, 8])
    assert model.cross_validation_models()[0].predict(later)["predict"].tolist() == pytest.approx([3, 8])
    assert model.contributions(later).sum(axis=1).tolist() == pytest.approx([3, 8])
    assert model.residuals(later).tolist() == pytest.approx([0, 0], abs=1e-6)
    assert model.model_performance(later).rmse() < 1e-6
    main(["predict", "model.linkfit", later, "-o", "scores.csv"])
    assert pd.read_csv("scores.csv")["predict"].tolist() == pytest.approx([3, 8])


@pytest.mark.parametrize("later", [LATER, "weight,fee\n2500.0,3.0\n7500.0,8.0\n"])
@pytest.mark.parametrize("options", [{}, {"decimal": ","}])
def test_validation_rows_follow_training_unless_they_show_otherwise(later, options):
    frames = {"training_frame": file(GERMAN, "train.csv"), "validation_frame": file(later, "valid.csv")}
    single = lf.GLM(lambda_=0).train(["weight"], "fee", **frames, **options)
    grid = lf.GridSearch(lf.GLM(lambda_=0), {"alpha": [0, 1]}).train(formula="fee ~ weight", **frames, **options)
    for model in (single, *grid.models):
        assert model.rmse(valid=True) < 1e-6
        assert predicted(model, LATER.replace(";3", ";0")) == pytest.approx([3, 8])


def test_an_option_or_the_new_file_outranks_training():
    model = trained(GERMAN, ["weight"], "fee")
    assert predicted(model, LATER, decimal=".") == pytest.approx([0.5025, 0.5075])
    assert predicted(model, "weight\n2.500\n7500.0\n") == pytest.approx([0.5025, 8])
    with pytest.warns(lf.FitWarning, match="like the other columns"):
        assert predicted(model, "weight,length\n2.500,0.75\n") == pytest.approx([0.5025])
    with pytest.warns(lf.FitWarning, match="another separator"):
        assert predicted(model, "weight,id\n2.500,1\n") == pytest.approx([3])
    assert model.predict({"weight": [2.5]})["predict"][0] == pytest.approx(0.5025)
    assert predicted(model, "weight\n2500,0\n500,0\n") == pytest.approx([3, 1])


def test_each_column_keeps_its_own_mark():
    rows = "".join(f"{k},5;{k * k}.25;{k + 0.5 + k * k + 0.25}\n" for k in range(9))
    model = trained("comma;point;sum\n" + rows, ["comma", "point"], "sum")
    assert predicted(model, "comma;point\n1.000;1.000\n") == pytest.approx([1001])
    assert predicted(model, "comma;point\n1.000;0.5\n") == pytest.approx([1000.5])


@pytest.mark.parametrize(("pattern", "days"), [("%m/%d/%Y", 33), ("%d/%m/%Y", 60)])
def test_the_order_of_dates_is_remembered(pattern, days):
    dates = pd.date_range("2021-01-01", periods=20)
    model = trained(pd.DataFrame({"on": dates.strftime(pattern), "day": range(20)}).to_csv(index=False), ["on"], "day")
    assert predicted(model, "on\n02/03/2021\n") == pytest.approx([days])
    assert predicted(model, "on\n02/03/2021\n", date_order="dmy") == pytest.approx([60])
    assert predicted(model, "on\n02/03/2021\n02/13/2021\n") == pytest.approx([33, 43])
    assert predicted(model, "on,paid\n02/03/2021,20/03/2021\n") == pytest.approx([60])


def date_as_read(cell, first_year, **options):
    """By a model that was trained on 22 years of dates, and predicts the days since the first."""
    dates = pd.to_datetime([f"{first_year + 2 * k}-06-20" for k in range(12)])
    table = pd.DataFrame({"on": dates, "day": (dates - dates[0]).days})
    (days,) = predicted(trained(table.to_csv(index=False), ["on"], "day", **options), f"on\n{cell}\n")
    return dates[0] + pd.Timedelta(days=round(days))


@pytest.mark.parametrize(("first_year", "year"), [(1948, 1950), (1901, 1905), (2012, 2035)])
def test_two_digit_years_land_near_those_of_training(first_year, year):
    assert date_as_read(f"20/06/{year % 100:02}", first_year) == pd.Timestamp(year, 6, 20)


@pytest.mark.parametrize(("first_year", "year"), [(1948, 1921), (2012, 2071)])
def test_the_latest_year_given_in_training_is_remembered(first_year, year):
    assert date_as_read(f"20/06/{year % 100}", first_year, latest_year=year) == pd.Timestamp(year, 6, 20)


def test_markers_are_remembered_for_files_and_frames():
    model = trained("depth,y\n-1,7\nlost,7\n2,4\n4,8\n6,12\n", ["depth"], "y", missing=["-1", "lost"])
    gap = model.predict({"depth": [np.nan]})["predict"][0]
    assert predicted(model, "depth\n-1.0\nlost\n") == pytest.approx([gap, gap])
    assert model.predict({"depth": [-1]})["predict"][0] == pytest.approx(gap)
    assert predicted(model, "depth\n-1\n99\n", missing=["99"]) == pytest.approx([gap, gap])


def test_a_dash_that_training_found_is_no_unseen_level():
    model = trained("n,kind,y\n1,a,1\n?,a,2\n3,b,5\n4,?,3\n2,a,2\n", ["n", "kind"], "y")
    assert predicted(model, "n,kind\n1,?\n", unseen="error") == predicted(model, "n,kind\n1,\n")


def test_the_encoding_serves_for_files_that_are_not_unicode():
    model = trained("town,y\nТула,1\nОмск,5\nТула,1\n", ["town"], "y", encoding="cp1251")  # noqa: RUF001
    for encoding in ("cp1251", "utf-8", "utf-16"):
        later = io.BytesIO("town\nОмск\n".encode(encoding))  # noqa: RUF001
        assert model.predict(later, unseen="error")["predict"][0] == pytest.approx(5)


def test_the_markers_of_a_stored_frame_add_to_those_of_a_model():
    stored = Conventions.of({"missing": ["-1"], "decimal": ","})
    merged = stored.updated(Conventions.of({"missing": ["lost"], "decimal": "."}))
    assert merged.given() == {"missing": ["-1", "lost"], "decimal": "."}


def test_a_marker_of_training_cannot_be_revoked():
    model = trained("depth,y\n-1,8\n2,4\n4,8\n6,12\n", ["depth"], "y", missing=["-1"])
    assert predicted(model, "depth\n-1\n") == pytest.approx([8])
    with pytest.warns(lf.FitWarning, match='no effect on "-1"'):
        assert predicted(model, "depth\n-1\n", real_levels=["-1"]) == pytest.approx([8])


def test_a_real_level_of_training_can_be_called_missing():
    model = trained("land,y\nNA,1\nZA,5\nZA,5\n", ["land"], "y", real_levels=["NA"])
    assert predicted(model, "land\nNA\n") == pytest.approx([1])
    assert predicted(model, "land\nNA\n", missing=["NA"]) == pytest.approx([5])


def test_a_comma_beside_decimal_points_is_reported():
    with pytest.warns(lf.FitWarning, match='"sources" has "4,6" in row 1.*`categorical`'):
        lf.read(file('age,sources\n1.5,"4,6"\n2.5,7\n'))


def test_none_stays_a_level_although_it_is_missing_among_numbers():
    table = lf.read(file("dose,drug\n1.5,None\nNone,aspirin\n?,?\n2.5,aspirin\n"))
    assert table["dose"].isna().tolist() == [False, True, True, False]
    assert table["drug"].isna().tolist() == [False, False, True, False]


def test_the_footer_of_training_is_not_cut_from_validation_rows():
    rows = "x,y\n1,2\n2,4\n5,10\n"
    frames = {"training_frame": file(rows + "the end\n", "train.csv"), "validation_frame": file(rows + "6,16\n")}
    model = lf.GLM(lambda_=0).train(["x"], "y", **frames, skip_footer=1)
    assert model.rmse(valid=True) == pytest.approx(2)


def test_a_remembered_century_is_named_where_the_next_one_is_past_too():
    births = "born,year\n" + "".join(f"01/15/{year % 100},{year}\n" for year in range(1930, 1988, 3))
    model = lf.GLM(lambda_=0).train(["born"], "year", file(births))
    with pytest.warns(lf.FitWarning, match="read as 1920.*2020"):
        model.predict(file("born,id\n01/15/20,1\n", "later.csv"))
