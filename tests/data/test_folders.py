"""Folders and archives as data tools write them."""

import gzip
import shutil
import warnings
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest

import linkfit as lf

pytestmark = pytest.mark.usefixtures("here")

TRIPS = pd.DataFrame({
    "id": range(6),
    "port": ["a/b c", "NA", None, "a/b c", "Malmö", "50%=half"],
    "year": [2019, 2020, 2019, 2020, 2019, 2020],
})  # fmt: skip


def by_arrow(kind):
    keys = {"partitioning": ["port", "year"], "partitioning_flavor": "hive"}
    return lambda: pyarrow.dataset.write_dataset(pa.table(TRIPS), "trips", format=kind, **keys)


def by_duckdb(kind):
    return lambda: duckdb.from_arrow(pa.table(TRIPS)).query(
        "t", f"COPY t TO 'trips' (FORMAT {kind}, PARTITION_BY (port, year))"
    )


WRITERS = {
    "PyArrow": by_arrow("parquet"),
    "PyArrow CSV": by_arrow("csv"),
    "DuckDB": by_duckdb("parquet"),
    "DuckDB CSV": by_duckdb("csv"),
    "Polars": lambda: pl.from_arrow(pa.table(TRIPS)).write_parquet("trips", partition_by=["port", "year"]),
}


def write(files):
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, dict):
            pd.DataFrame(content).to_parquet(name)
        else:
            Path(name).write_bytes(content.encode() if isinstance(content, str) else content)


@pytest.mark.parametrize("writer", WRITERS)
def test_partition_columns_come_from_the_paths(writer):
    WRITERS[writer]()
    listed = sorted(Path("trips").rglob("*.*"))
    write({"trips/_SUCCESS": "", "trips/_temporary/0/part-9.csv": "id\n99\n", "trips/.part-0.crc": b"crc\0"})
    archives = [shutil.make_archive("packed", kind, ".", "trips") for kind in ("zip", "gztar")]
    for source in ("trips", "trips/*", "trips/**/*.*", listed, *archives):
        table = lf.read(source).sort_values("id")
        assert table["id"].tolist() == list(range(6))
        assert table["year"].tolist() == TRIPS["year"].tolist()
        assert table["port"].astype(object).fillna("gap").tolist() == TRIPS["port"].fillna("gap").tolist()


def test_a_partition_above_the_given_folder_is_a_column_only_if_named():
    write({"run=7/rate=1.125/a.csv": "x;y\n1,5;2\n"})
    assert lf.read("run=7", decimal=",").to_dict("list") == {"x": [1.5], "y": [2], "rate": [1.125]}
    assert lf.read("run=7", columns=["run"]).to_dict("list") == {"run": [7]}


def test_empty_parts_and_marker_files_add_nothing():
    write({
        "out/part-0.csv": "",
        "out/part-1.csv": "x,y\n",
        "out/part-2.csv.gz": gzip.compress(b""),
        "out/part-3.parquet": {"x": pd.Categorical([]), "other": pd.Series([], dtype=str)},
        "out/part-4.parquet": {"x": [1, 2], "y": [3, 4]},
        "out/part-4.parquet.md5": "0cc175b9c0f1b6a831c399e269772661  part-4.parquet\n",
        "out/README.txt": "Made on Monday.\n",
        "out/guide.pdf": "%PDF-1.7",
    })  # fmt: skip
    with warnings.catch_warnings(action="error"):
        assert lf.read("out").to_dict("list") == {"x": [1, 2], "y": [3, 4]}


def test_parts_may_differ_in_columns_and_types():
    write({"out/p1.parquet": {"x": [1, 2], "k": [1, 2]}, "out/p2.parquet": {"x": ["3.5"], "k": ["z"], "new": [9.0]}})
    with pytest.warns(lf.FitWarning) as caught:
        table = lf.read("out", categorical="k")
    assert '"new"' in str(caught[0].message)
    np.testing.assert_array_equal(table[["x", "new"]].T, [[1, 2, 3.5], [np.nan, np.nan, 9]])
    assert table["k"].tolist() == ["1", "2", "z"]
    write({"flags/p1.parquet": {"ok": [True]}, "flags/p2.parquet": {"ok": [0]}})
    with pytest.warns(lf.FitWarning, match="numbers in some parts and levels in others"):
        lf.read("flags")
    write({"sparse/p1.svm": "1 1:2\n", "sparse/p2.svm": "0 2:3\n"})
    assert lf.read("sparse").to_dict("list") == {"C1": [1, 0], "C2": [2, 0], "C3": [0, 3]}


def test_a_list_of_codes_is_no_part_of_the_table():
    write({"out/codes.csv": "k,meaning\n" + "a,first\n" * 30, "out/rows.csv": "k,x,y\na,1,2\nb,2,4\nb,3,6\n"})
    with pytest.warns(lf.FitWarning, match="left out.*codes.csv"):
        model = lf.GLM(lambda_=0).train(["x"], "y", "out")
    assert model.coef()["x"] == pytest.approx(2)
    write({"cut/x1.csv": "a,b\n1,2\n", "cut/x2.csv": "3,4\n"})
    with pytest.raises(lf.DataError, match="no column in common"):
        lf.read("cut")


@pytest.mark.parametrize(
    ("kind", "log"),
    [
        ("Delta", "_delta_log/00000000000000000010.checkpoint.parquet"),
        ("Hudi", ".hoodie/hoodie.properties"),
        ("Iceberg", "metadata/00001-5f2c.metadata.json"),
    ],
)
def test_a_table_with_a_log_is_refused_by_name(kind, log):
    write({f"lake/t/{log}": "{}", "lake/t/day=1/a.parquet": {"x": [1]}})
    archive = shutil.make_archive("packed", "zip", "lake")
    for source in ("lake/t", "lake", "lake/t/day=1", "lake/t/*/*.parquet", archive):
        with pytest.raises(lf.DataError, match=kind):
            lf.read(source)
    assert lf.read(["lake/t/day=1/a.parquet"])["x"].tolist() == [1]


def test_hive_text_files_are_split():
    write({"hive/000000_0": "1\x01a, b\x012.5\n2\x01\\N\x013.5\n"})
    table = lf.read("hive", header=False)
    assert table["C2"].isna().tolist() == [False, True]
    assert table["C3"].tolist() == [2.5, 3.5]


@pytest.mark.parametrize("decimal", [".", ","])
def test_numbers_in_paths_stay_numbers(decimal):
    values = ["0.5", "1.0E-4", "1e-05", "", "__HIVE_DEFAULT_PARTITION__", "-3"]
    write({f"runs/rate={value}/p.parquet": {"id": [k]} for k, value in enumerate(values)})
    rates = lf.read("runs", decimal=decimal).sort_values("id")["rate"]
    np.testing.assert_array_equal(rates, [0.5, 1e-4, 1e-5, np.nan, np.nan, -3])


def test_a_table_may_be_named_like_a_document():
    names = ["all.csv", "citation_counts.txt", "license-2020.csv", "readme_scores.csv"]
    write({f"out/{name}": f"x\n{k}\n" for k, name in enumerate(names)} | {"out/LICENSE-MIT": "Free to use.\n"})
    with warnings.catch_warnings(action="error"):
        assert lf.read("out")["x"].tolist() == [0, 1, 2, 3]


def test_the_name_of_a_partition_is_unescaped():
    write({"out/sales%20area=north/p.csv": "x\n1\n"})
    assert lf.read("out").to_dict("list") == {"x": [1], "sales area": ["north"]}


def test_a_column_in_the_file_outranks_the_path():
    write({"out/Day=2024-01-05/p.csv": "x,day\n1,2024-01-05 10:00\n"})
    assert lf.read("out").to_dict("list") == {"x": [1], "day": [pd.Timestamp("2024-01-05 10:00")]}


def test_one_files_decimal_comma_does_not_make_thousands_of_anothers_decimals():
    Path("parts").mkdir()
    Path("parts/de.csv").write_text("tons;n\n3,5;1\n2,125;2\n")
    Path("parts/us.csv").write_text("tons,n\n4.380,3\n")
    with pytest.raises(lf.DataError, match=r'"4.380" in row 3.*files differ'):
        lf.read("parts")
    assert lf.read("parts", decimal=",")["tons"].tolist() == [3.5, 2.125, 4380]


def test_backups_are_ignored_and_a_copy_in_another_format_is_named():
    Path("parts").mkdir()
    for name in ("t.csv", "t.csv.bak", "t.csv~"):
        TRIPS.to_csv(f"parts/{name}", index=False)
    assert len(lf.read("parts")) == len(TRIPS)
    TRIPS.to_parquet("parts/t.parquet")
    with pytest.warns(lf.FitWarning, match=r'both "t.csv" and "t.parquet"'):
        lf.read("parts")


def test_the_log_of_a_spark_stream_is_said_to_be_unread():
    Path("parts/_spark_metadata").mkdir(parents=True)
    Path("parts/_spark_metadata/0").write_text("v1")
    TRIPS.to_parquet("parts/part-0.parquet")
    with pytest.warns(lf.FitWarning, match="Spark stream"):
        assert len(lf.read("parts")) == len(TRIPS)
