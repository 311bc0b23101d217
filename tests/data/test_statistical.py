"""The files of Stata, SAS and SPSS, and binary files that are not read."""

import datetime
import gzip
import io
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import linkfit as lf

pytestmark = pytest.mark.usefixtures("here")

DATES = [datetime.date(1955, 2, 3), datetime.date(2021, 11, 30), None, datetime.date(1999, 1, 1)]
SURVEY = pd.DataFrame({"MOOD": [3.0, 1, 2, 9], "PAY": [1.125, np.nan, 99, 7], "TOWN": ["a", "", "b", "a"], "ON": DATES})
LABELS = {"MOOD": {1: "low", 2: "fair", 3: "high", 9: "refused"}, "PAY": {99: "not asked"}}


@pytest.mark.parametrize(
    "write",
    [
        pyreadstat.write_dta,
        partial(pyreadstat.write_dta, version=10),
        pyreadstat.write_sav,
        partial(pyreadstat.write_sav, compress=True),
        pyreadstat.write_por,
        pyreadstat.write_xport,
        partial(pyreadstat.write_xport, file_format_version=5),
    ],
)
def test_numbers_text_and_dates_survive(write):
    write(SURVEY, "survey.dat")
    table = lf.read("survey.dat")
    np.testing.assert_allclose(table["PAY"], SURVEY["PAY"])
    assert table["TOWN"].isna().tolist() == [False, True, False, False]
    assert table["ON"].dropna().dt.date.tolist() == list(filter(None, DATES))


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels_become_levels_in_the_order_of_their_codes(write):
    write(SURVEY, "survey.dat", variable_value_labels=LABELS)
    with pytest.warns(lf.FitWarning, match="99 = not asked"):
        table = lf.read("survey.dat")
    assert table["MOOD"].tolist() == ["high", "low", "fair", "refused"]
    assert table["MOOD"].cat.categories.tolist() == ["low", "fair", "high", "refused"]
    assert table["PAY"][2] == 99
    assert lf.read("survey.dat", numeric="MOOD")["MOOD"].tolist() == [3, 1, 2, 9]
    for marker in ("9", "refused"):
        assert lf.read("survey.dat", missing=marker)["MOOD"].cat.categories.tolist() == ["low", "fair", "high"]
    by_code = lf.GLM(lambda_=0).train(["MOOD"], "y", SURVEY.assign(y=[4, 3, 2, 1]), categorical="MOOD")
    assert by_code.predict("survey.dat")["predict"].tolist() == pytest.approx([4, 3, 2, 1])


def test_user_defined_missing_values_are_missing():
    pyreadstat.write_sav(SURVEY, "survey.sav", variable_value_labels=LABELS, missing_ranges={"MOOD": [9], "PAY": [99]})
    table = lf.read("survey.sav")
    assert table["MOOD"].isna().tolist() == [False, False, False, True]
    assert table["PAY"].sum() == 8.125


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4\3\1" + bytes(40)), "R data file"),
        (b"SQLite format 3\0" + bytes(200), "SQLite"),
        (b"%PDF-1.4\n1 0 obj\n", "PDF"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5"),
        (pickle.dumps([1, 2]), "pickle"),
        (b"<html><table><tr><td>1", "HTML"),
        (np.arange(500, dtype="<i2").tobytes(), "not text"),
        (np.arange(500.0).tobytes(), "not text"),
        (b"<stata_dta><header>", "STATA file"),
    ],
    ids=range(9),
)
def test_other_files_are_refused_by_name(content, name):
    with pytest.raises(lf.DataError, match=name):
        lf.read(io.BytesIO(content))


def test_zero_bytes_that_pad_a_cell_do_not_make_a_file_binary():
    assert lf.read(io.BytesIO(b"k,n\nab\0\0,1\nab,2\n"))["k"].tolist() == ["ab", "ab"]
