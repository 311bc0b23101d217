"""The options of reading mean the same in every format, and a column may have any name."""

import io

import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from scipy.sparse import csr_array

import linkfit as lf
from linkfit.h2o import H2OFrame
from linkfit.options import plain


def saved(write):
    def save(table):
        write(table, "table.dat")
        return "table.dat"

    return save


def arff(table):
    header = "@relation t\n@attribute v numeric\n@attribute n numeric\n@data\n"
    return io.StringIO(header + table.to_csv(index=False, header=False))


CARRIERS = {
    "pandas": lambda table: table,
    "float32": lambda table: table.astype("float32"),
    "nullable": lambda table: table.convert_dtypes(),
    "objects": lambda table: table.astype(object),
    "dict": lambda table: table.to_dict("list"),
    "Arrow": pa.table,
    "Polars": lambda table: pl.DataFrame(table.to_dict("list")),
    "Dask": lambda table: dd.from_pandas(table, npartitions=2),
    "Parquet": saved(pd.DataFrame.to_parquet),
    "Feather": saved(pd.DataFrame.to_feather),
    "Excel": lambda table: table.to_excel("table.xlsx", index=False) or "table.xlsx",
    "JSON": saved(lambda table, path: table.to_json(path, orient="records", lines=True)),
    "ARFF": arff,
    "Stata": saved(pyreadstat.write_dta),
}
TEXTS = {
    "CSV": lambda table: io.StringIO(table.to_csv(index=False)),
    "CSV with commas": lambda table: io.StringIO(table.to_csv(index=False, sep=";", decimal=",")),
}


@pytest.mark.parametrize("marker", ["-77", -77.0, "-77,00"])
@pytest.mark.parametrize("carrier", CARRIERS | TEXTS)
def test_a_numeric_marker_matches_by_value(carrier, marker, here):
    table = pd.DataFrame({"v": [1.5, -77.0, 2.5, -7.0], "n": [-77, 4, 4, 77]})
    for categorical in ([], ["v", "n"]):
        read = lf.read((CARRIERS | TEXTS)[carrier](table), missing=[marker], categorical=categorical)
        np.testing.assert_array_equal(read.astype(float).T, [[1.5, np.nan, 2.5, -7], [np.nan, 4, 4, 77]])
    assert table["v"][1] == -77


@pytest.mark.parametrize("carrier", CARRIERS)
def test_a_decimal_comma_leaves_typed_numbers_alone(carrier, here):
    table = pd.DataFrame({"v": [1.125, 2.375, 0.5], "n": [1, 2, 4]})
    assert lf.read(CARRIERS[carrier](table), decimal=",")["v"].tolist() == [1.125, 2.375, 0.5]
    assert lf.read(CARRIERS[carrier](table), decimal=",", categorical="v")["v"].tolist() == ["1.125", "2.375", "0.5"]


def test_text_beside_typed_numbers_follows_the_decimal_mark(here):
    cells = [1.125, "1.125", "2,5", 3, 2.5e-7]
    book = openpyxl.Workbook()
    for cell in ["v", *cells]:
        book.active.append([cell])
    book.save("mixed.xlsx")
    records = pd.DataFrame({"v": cells})
    for source in ("mixed.xlsx", records, io.StringIO(records.to_json(orient="records"))):
        assert lf.read(source, decimal=",")["v"].tolist() == [1.125, 1125, 2.5, 3, 2.5e-7]
    assert lf.read({"v": ["2,5", "1.000"]}, decimal=",")["v"].tolist() == [2.5, 1000]
    assert lf.read(io.StringIO("v;n\n1;1\n1.000;2\n"), decimal=",", categorical="v")["v"].tolist() == ["1", "1000"]


def test_markers_reach_dates_declared_levels_and_sparse_columns():
    dates = pd.DataFrame({"on": pd.to_datetime(["1900-01-01", "2020-05-06"])})
    for source in (dates, io.StringIO("on\n1 Jan 1900\n6 May 2020\n")):
        assert lf.read(source, missing="1900-01-01")["on"].isna().tolist() == [True, False]
    assert lf.read({"v": np.float32([-99.9, 1])}, missing="-99.9")["v"].isna().tolist() == [True, False]
    assert lf.read({"v": ["1.5", "lost", "2"]}, missing="lost")["v"].sum() == 3.5
    nominal = io.StringIO("@relation t\n@attribute k {yes,unsure}\n@data\nyes\nunsure\n")
    ordered = pd.DataFrame({"k": pd.Categorical(["yes", "unsure"], ["unsure", "yes"], ordered=True)})
    for source in (nominal, ordered):
        assert lf.read(source, missing="unsure")["k"].cat.categories.tolist() == ["yes"]
    wide = io.StringIO("1 1:-77 3000:2\n0 1:4\n")
    np.testing.assert_array_equal(lf.read(wide, missing=-77)["C2"], [np.nan, 4])
    np.testing.assert_array_equal(lf.read(csr_array([[0.0, -77], [1, 2]]), missing=-77)["C2"], [np.nan, 2])
    assert lf.read(io.StringIO("code,n\n099,1\n99,2\n"), missing="99")["code"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    "name",
    ["read", "columns", "iloc", "shape", "tocsr", "to_delayed", "as_data_frame", "tolist", "index", "collect", "dtype"],
)
def test_a_column_may_be_named_like_a_method(name):
    table = pd.DataFrame({name: [1.0, 2, 4], "collect_schema": 0, "y": [3.0, 5, 9]})
    for frame in (table, dd.from_pandas(table, npartitions=1), H2OFrame(table), pa.table(table)):
        model = lf.GLM(lambda_=0).train([name], "y", frame)
        assert model.predict(frame)["predict"].tolist() == pytest.approx([3, 5, 9])
    assert plain(table[[name]]) == {name: [1, 2, 4]}
    assert plain(pd.Series({name: 2.0, "to_dict": 3.0})) == [2, 3]


def test_a_record_without_values_is_a_row():
    lines = '{"v": 1, "n": 2}\n{"v": "", "n": ""}\n{}\n'
    for source in (io.StringIO(lines), arff(pd.DataFrame({"v": [1, "?", "?"], "n": [2, "?", "?"]}))):
        np.testing.assert_array_equal(lf.read(source)["v"], [1, np.nan, np.nan])
    nulls = io.StringIO('{"land": "NA"}\n{"land": null}\n{"land": "ZA"}\n')
    assert lf.read(nulls, real_levels="NA")["land"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize("carrier", CARRIERS)
def test_skip_footer_is_never_ignored(carrier, here):
    source = CARRIERS[carrier](pd.DataFrame({"v": [1.5, 2.5, 4.0], "n": [1, 2, 3]}))
    if carrier in ("Excel", "JSON", "ARFF"):
        assert lf.read(source, skip_footer=1)["n"].tolist() == [1, 2]
    else:
        with pytest.raises(lf.ParameterError, match="skip_footer is for text files"):
            lf.read(source, skip_footer=1)
