"""What cells mean, whichever route they take."""

import datetime
import decimal
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import linkfit as lf
from linkfit.data.chunk import ReadAs
from linkfit.data.source import Source
from linkfit.engine.executors.local import LocalExecutor
from tests.support.tables import fit, flat, warned


def column(*cells, **options):
    return lf.read(io.StringIO("x\tn\n" + "".join(f"{cell}\t1\n" for cell in cells)), **options)["x"]


def test_one_level_however_it_is_spelled():
    assert column("1", "1.0", '"1"', " 1 ", "2.50", categorical=["x"]).tolist() == ["1"] * 4 + ["2.5"]
    assert column("TRUE", "True", "true", "false").tolist() == ["True"] * 3 + ["False"]
    assert column("caf\u00e9 ", "cafe\u0301").nunique() == 1
    assert column("10", "9", "100", categorical="x").cat.categories.tolist() == ["9", "10", "100"]


def test_codes_keep_their_digits():
    assert column("00123", "123").tolist() == ["00123", "123"]
    assert column("00123", "123", numeric=["x"]).tolist() == [123, 123]
    ids = [1234567890123456789, 1234567890123456788]
    assert (
        column(*ids).tolist()
        == lf.read(pd.DataFrame({"x": pd.array([*ids, None])}))["x"].dropna().tolist()
        == list(map(str, ids))
    )


def test_words_that_look_missing():
    assert column("ZA", "None", "null", "NA").isna().tolist() == [False, False, False, True]
    assert (
        column("ZA", "NA", real_levels=["NA"]).tolist()
        == column("ZA", "NA", levels={"x": ["NA", "ZA"]}).tolist()
        == ["ZA", "NA"]
    )
    assert column("1.5", "-999", "unknown", missing=["-999", "unknown"]).isna().tolist() == [False, True, True]
    model = fit(pd.DataFrame({"x": ["NA", "ZA", "ZA"], "y": [1, 5, 5]}), "y", ["x"])
    assert model.predict(io.StringIO("x,id\nNA,1\n,2\n"))["predict"].tolist() == pytest.approx([1, 5])
    with pytest.raises(lf.DataError, match='"ZW" in row 2'):
        column("ZA", "ZW", levels={"x": ["ZA"]})


def test_a_type_is_decided_on_all_rows():
    whole = list(range(120_000))
    assert column(*whole, "1.5").iloc[-1] == 1.5
    for cells in (whole, [k % 3 for k in whole], [k + 0.5 for k in whole]):
        with pytest.raises(lf.DataError, match='"oops" in row 120001'):
            column(*cells, "oops")
    with pytest.raises(lf.DataError, match=r'"1O\.5" in row 31'):
        fit(pd.DataFrame({"x": [*map(str, np.arange(30) + 0.5), "1O.5"], "y": 1.0}), "y", ["x"])
    assert column(*["1", "2", "3", "4+"] * 9).cat.categories.tolist() == ["1", "2", "3", "4+"]


def test_a_lone_comma_is_ambiguous():
    with pytest.raises(lf.DataError, match=r"decimal or a thousand.*`decimal`"):
        column("1,234", "5")
    assert [column("1,234", decimal=mark)[0] for mark in ".,"] == [1234, 1.234]
    assert column("1,234", "2,5").tolist() == [1.234, 2.5]
    assert column("1,234", "(1,000,000)", "1 234", "12%", "-$3", "7-").tolist() == [1234, -1e6, 1234, 0.12, -3, -7]
    with pytest.raises(lf.DataError, match="one decimal mark"):
        column("1,5", "1.5")


def test_dates_are_days_not_levels(rows):
    for cells in (
        ["2024-03-04", "2024-12-31T00:00:00Z"],
        ["04.03.2024", "31.12.2024"],
        ["3/4/24", "12/31/24"],
        ["4 Mar 2024", "December 31, 2024"],
    ):
        assert column(*cells).tolist() == [pd.Timestamp("2024-03-04"), pd.Timestamp("2024-12-31")]
    with pytest.raises(lf.DataError, match="date_order"):
        column("03/04/2024")
    assert column("03/04/2024", date_order="dmy")[0].month == 4
    dated = rows.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(rows.index, "D"))
    model = fit(dated, x=["day"])
    assert model.coef()["day"] == pytest.approx(fit(rows.assign(day=rows.index), x=["day"]).coef()["day"])
    for frame in (
        io.StringIO(dated.to_csv()),
        dated.assign(day=[datetime.date(2024, 1, 1) + datetime.timedelta(k) for k in range(500)]),
    ):
        np.testing.assert_array_equal(model.predict(frame), model.predict(dated))


def test_a_blank_that_makes_whole_numbers_floats_keeps_their_levels(rows):
    model = lf.GLM(lambda_=0).train(["w"], "real", rows, categorical=["w"])
    np.testing.assert_array_equal(model.predict(pd.DataFrame({"w": [2, None]}))[:1], model.predict({"w": ["2"]}))


@pytest.mark.parametrize(
    "library", [pa.table, pl.DataFrame, lambda table: pa.table(table).to_pandas(types_mapper=pd.ArrowDtype)]
)
def test_typed_columns_mean_the_same_in_every_library(library, rows):
    plain = rows.assign(
        b=rows["b"].round(2),
        a=rows["a"].astype("float32").astype(float),
        w=rows["w"].mask(rows.index == 3),
        yes=rows["size"].map({"small": "True", "large": "False"}),
    )
    typed = pa.table({
        "a": pa.array(plain["a"], pa.float32()),
        "b": pa.array([decimal.Decimal(str(value)) for value in plain["b"]]),
        "w": pa.array(plain["w"].astype("Int64")),
        "colour": pa.array(plain["colour"]).dictionary_encode(),
        "yes": pa.array(plain["yes"] == "True"),
        "real": pa.array(plain["real"]),
    })  # fmt: skip
    model = fit(library(typed), x=None)
    expected = fit(plain, x=typed.column_names[:-1])
    assert model.coef() == pytest.approx(expected.coef(), rel=1e-12)
    np.testing.assert_array_equal(model.predict(library(typed)), model.predict(plain.astype({"w": "Int64"})))


@pytest.mark.parametrize("library", [pd.DataFrame, pa.table, pl.DataFrame])
def test_float_columns_are_not_copied(library):
    frame = library({"a": np.arange(9.0)})
    (chunk,) = Source(frame).hold({"a": ReadAs()}, LocalExecutor()).chunks.shards
    assert np.shares_memory(chunk.columns["a"], np.asarray(frame["a"]))


def test_scoring_matches_columns_by_name(rows):
    model = fit(rows)
    shouted = rows[rows.columns[::-1]].rename(columns=lambda name: f" {name.upper()} ").set_axis(rows.index + 7)
    pd.testing.assert_frame_equal(model.predict(shouted), model.predict(rows).set_axis(shouted.index))
    with pytest.raises(lf.DataError, match='no column "size"'):
        model.predict(rows.drop(columns="size"))
    with pytest.raises(lf.DataError, match='"b" has "tall" in row 1'):
        model.predict(rows.assign(b="tall"))


def test_serial_dates_and_a_row_of_units_are_not_scored_silently(rows):
    model = fit(rows.assign(day=pd.to_datetime(rows.index, unit="D")), x=["a", "day"])
    with pytest.raises(lf.DataError, match="should hold dates"):
        model.predict(io.StringIO("a,day\n1,45296\n"))
    with pytest.warns(lf.FitWarning, match="1 row.* no value"):
        model.predict(io.StringIO("a,day\n-,-\n1,2024-01-05\n"))


def test_doubtful_levels_are_reported(rows):
    assert warned(fit(rows.assign(colour=rows["colour"].mask(rows.index < 9, "Red"))), "only in case", '"Red", "red"')
    model = fit(rows.assign(policy=[f"P{k}" for k in rows.index]), x=["policy"], lambda_=1)
    assert warned(model, '"policy"', "identifier") and len(flat(model.coef())) == 501


@pytest.mark.parametrize(
    "read",
    [
        lambda codes: column(*codes, categorical=["x"]),
        lambda codes: column(*codes, "V10", "V11", "V12", "V13"),
        lambda codes: lf.read(pd.DataFrame({"x": codes})),
        lambda codes: lf.read(pd.DataFrame({"x": pd.Categorical(codes)})),
    ],
)
def test_codes_that_become_one_level_are_named(read):
    with pytest.warns(lf.FitWarning, match=r'"250.1", "250.10".*one level'):
        read(["250.1", "250.10", "250.2"])


def test_a_common_level_that_another_column_uses_for_missing_is_named():
    text = "receptor,age\n" + "+,50\n-,60\n" * 10 + "+,-\n"
    with pytest.warns(lf.FitWarning, match=r'"receptor" has "-" in 48%.*real_levels'):
        lf.read(io.StringIO(text))
    kept = lf.read(io.StringIO(text), real_levels=["-"])
    assert kept["receptor"].notna().all() and kept["age"].isna().sum() == 1


def test_dates_where_a_model_needs_numbers_are_called_dates(rows):
    with pytest.raises(lf.DataError, match='"a" has dates, but should hold numbers'):
        fit(rows, x=["a"]).predict(pd.DataFrame({"a": pd.to_datetime(["2020-01-01"])}))
