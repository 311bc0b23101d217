"""Tables as offices publish them."""

import csv
import datetime
import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import linkfit as lf
from linkfit.data import centuries
from linkfit.data.formats import delimited

pytestmark = pytest.mark.usefixtures("here")

HEADER = ["farm", "cows", "milk"]
ROWS = [[f"Farm {k}", 20 + 7 * k % 31, 100.5 + k * k] for k in range(14)]
SUMS = [sum(row[j] for row in ROWS) for j in (1, 2)]


def as_text(rows, sep=","):
    text = io.StringIO()
    csv.writer(text, delimiter=sep).writerows(rows)
    return io.StringIO(text.getvalue())


def as_workbook(rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save("book.xlsx")
    return "book.xlsx"


def quietly(source, **options):
    with warnings.catch_warnings(action="error"):
        return lf.read(source, **options)


def column(*cells, sep="\t", **options):
    return lf.read(as_text([["v", "n"], *([cell, 1] for cell in cells)], sep), **options)["v"].tolist()


TITLES = {
    "long": [[f"Line {k} of the preface"] for k in range(300)],
    "comments": [['# say "hello, and go on']] * 60,
    "comment as wide as the table": [["# made", "by", "us"]],
    "pairs": [["Survey", "Dairy"], ["Year", 2021], ["Unit", "litres"], []],
    "groups": [["Holding", "Herd"]],
}
NOTES = {
    "source": [["Source: dairy board", " 2021"]],
    "starred": [["* estimate"], ["(a) revised"]],
    "after a gap": [[], ["Compiled", "in spring"], ["and checked"]],
    "numbered": [["Footnotes:"], [1, "Herds of ten or more"], [2, "Two\nlines"]],
    "sentence": [["The figures for the north are not final"]],
    "count": [["(14 rows)"]],
    "total": [["Total", *SUMS]],
    "rounded total and note": [["Insgesamt", SUMS[0] + 1, None], [], ["© Dairy board"]],
}
SAVERS = {"comma": as_text, "semicolon": lambda rows: as_text(rows, ";"), "Excel": as_workbook}


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize("part", TITLES | NOTES)
def test_what_surrounds_a_table_is_left_out_with_a_warning(part, saver):
    rows = [*TITLES.get(part, []), HEADER, *ROWS, *NOTES.get(part, [])]
    with pytest.warns(lf.FitWarning, match="skip_rows|skip_footer"):
        table = lf.read(SAVERS[saver](rows))
    assert [list(table), *table.to_numpy().tolist()] == [HEADER, *ROWS]


def test_the_end_of_a_long_file_is_found():
    many = [[f"Farm\n{k}", k % 9 + 1, 1.5] for k in range(20_000)]
    total = ["Total", sum(row[1] for row in many), 30_000]
    assert len(lf.read(as_text([HEADER, *many, total, ["Note: provisional"]]))) == 20_000
    assert len(quietly(as_text([HEADER, *many]), skip_footer=9000)) == 11_000


def test_skip_footer_settles_where_the_table_ends():
    assert len(quietly(as_text([HEADER, *ROWS, ["Total", *SUMS]]), skip_footer=0)) == 15
    assert len(quietly(as_text([HEADER, *ROWS, [], ["odd"], []]), skip_footer=2)) == 13
    with pytest.raises(lf.DataError, match="only 14 row"):
        lf.read(as_text([HEADER, *ROWS]), skip_footer=15)


@pytest.mark.parametrize("last", [["Farm 14"], ["Old Mill Farm"], ["Farm 14", 3], [7], ["Farm 14", 1, 2, 3]])
def test_a_ragged_last_row_is_no_note(last):
    for below in ([], [["Source: dairy board"]]):
        with pytest.raises(lf.DataError, match="Line 16 "):
            lf.read(as_text([HEADER, *ROWS, last, *below]))


@pytest.mark.parametrize("last", [["Total", 25, 130.5], ["Farm 14", None, None], ["Farm 14", SUMS[0] + 9, 1.5]])
def test_a_last_row_of_data_raises_no_alarm(last):
    assert len(quietly(as_text([HEADER, *ROWS, last]))) == 15


@pytest.mark.parametrize(
    "rows",
    [
        [*ROWS, [None, *SUMS]],
        [*ROWS, ["Wales", SUMS[0] + 0.4, SUMS[1] - 1]],
        [["Wales", *SUMS], *ROWS],
        [*ROWS, ["Subtotal", *SUMS], *ROWS, ["Subtotal", *SUMS]],
    ],
    ids=["unlabelled", "rounded", "first", "subtotals"],
)
def test_other_totals_are_reported(rows):
    model = lf.GLM().train(["cows"], "milk", as_text([HEADER, *rows]))
    assert any("total" in warning for warning in model.warnings)


def test_signs_that_cancel_are_no_total():
    signs = [1, -1] * 6 + [1, 1]
    assert len(quietly(as_text([["a", "b"], *zip(signs, signs, strict=True)]))) == 14


def test_years_may_name_the_columns():
    table = quietly(as_text([["land", 2019, 2020], ["A", 1, 2], ["B", 3, 5]]))
    assert table.to_dict("list") == {"land": ["A", "B"], "2019": [1, 3], "2020": [2, 5]}
    assert list(lf.read(as_text([["Ann", 1950, 2001], ["Bo", 1948, 2020]]))) == ["C1", "C2", "C3"]
    assert list(quietly(io.StringIO("#id,v\n1,2\n3,4\n"))) == ["#id", "v"]


def test_merged_cells_fill_their_rows_and_complete_the_header():
    rows = [
        ["Yields"],
        ["county", "wheat", None, "oats"],
        [None, 2020, 2021, 2020, 2021],
        ["Kent", 1, 2, 3, 4],
        [None, 5, 6, 7, 9],
        ["Fife", 2, 1, 0, 8],
        [None, 3, 3, 1, 1],
    ]
    table = lf.read(as_workbook(rows, ["A1:E1", "A2:A3", "B2:C2", "D2:E2", "A4:A5"]))
    assert list(table) == ["county", "wheat 2020", "wheat 2021", "oats 2020", "oats 2021"]
    assert table["county"].astype(object).fillna("gap").tolist() == ["Kent", "Kent", "Fife", "gap"]
    shifted = [[], [None, "k", "v"], [None, "a", 1], [None, None, 2]]
    assert lf.read(as_workbook(shifted, ["B3:B4"]))["k"].tolist() == ["a", "a"]


def test_the_sheet_with_the_data_is_found():
    book = openpyxl.Workbook()
    book.active.append(["Dairy survey, with notes on cows and milk"])
    sheets = {
        "old": [HEADER, ["Gone", 1, 1]],
        "prices": [["year", "price"], [2020, 3], [2021, 4]],
        "data": [HEADER, *ROWS],
    }
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book["old"].sheet_state = "hidden"
    book.save("book.xlsx")
    assert len(lf.read("book.xlsx", columns=["milk"])) == 14
    with pytest.warns(lf.FitWarning, match='"prices" was read'):
        assert list(lf.read("book.xlsx")) == ["year", "price"]


def test_accounting_amounts():
    assert column("$ (3,400.25)", "$   -  ", "($7.00)", "$  12.50", "(4.5)%") == [-3400.25, 0, -7, 12.5, -0.045]
    assert column("(1.400,25) €", "-   €", "12,- €", "80 zł") == [-1400.25, 0, 12, 80]
    assert column("£48,120", "£950") == [48120, 950]


def test_a_dot_may_mark_thousands():
    with pytest.warns(lf.FitWarning, match="decimal or a thousand"):
        assert column("2.150 €", "830 €") == [2150, 830]
    with pytest.raises(lf.DataError, match="decimal or a thousand"):
        column("2.150", "830", sep=";")
    with pytest.warns(lf.FitWarning, match="decimal or a thousand"):
        assert column("2.150", "830") == [2.15, 830]
    assert quietly(io.StringIO("v,n\n2.151,1\n3,2\n"))["v"].tolist() == [2.151, 3]


@pytest.mark.parametrize("cells", [[*np.arange(9) + 0.5, *["supp."] * 40], [f"{k}.5 kg" for k in range(20)]])
def test_amounts_do_not_become_levels_without_a_word(cells):
    with pytest.warns(lf.FitWarning, match='"v" is categorical'):
        column(*cells)


@pytest.mark.parametrize(
    "years", [[1934, 1958, 1971, 2003], [1941, 1952], [2019, 2024, 2033, 2045], [2028, 2040]], ids=str
)
def test_the_century_of_two_digit_years(years, monkeypatch):
    monkeypatch.setattr(centuries, "_this_year", lambda: 2026)
    for pattern in ("%d/%m/%y", "%d%b%y", "%d.%m.%y"):
        dates = [datetime.datetime(year, 3, 17) for year in years]
        with pytest.warns(lf.FitWarning, match="latest_year"):
            assert column(*(date.strftime(pattern) for date in dates)) == dates
    assert [date.year for date in column("17/03/10", "17/03/11", latest_year=1910)] == [1910, 1811]


def test_a_saved_index_is_no_predictor():
    table = pd.DataFrame(ROWS, columns=HEADER).drop(columns="farm")
    reread = pd.read_csv(io.StringIO(table.to_csv()))
    table.rename_axis("id").set_axis(pd.Index(table.index**2, name="id")).to_parquet("named.parquet")
    table.set_axis(table.index**2).to_feather("unnamed.arrow")
    texts = [reread.to_csv(index=False), reread.to_csv(), pd.concat([table, table]).to_csv()]
    for source in (reread, "named.parquet", "unnamed.arrow", *map(io.StringIO, texts)):
        assert list(lf.GLM().train(y="milk", training_frame=source).coef()) == ["Intercept", "cows"]
    assert list(lf.GLM().train(["id"], "milk", "named.parquet").coef()) == ["Intercept", "id"]


def test_blank_rows_among_the_others_are_counted(monkeypatch):
    gap = [None] * 3
    assert len(quietly(as_text([HEADER, *ROWS[:5], [], *ROWS[5:], gap, gap]))) == 14
    for block in (1 << 20, 40):
        monkeypatch.setattr(delimited, "_BLOCK_BYTES", block)
        with pytest.warns(lf.FitWarning, match=r"^3 row\(s\) without any value"):
            assert len(lf.read(as_text([HEADER, gap, *ROWS[:5], gap, [], gap, *ROWS[5:], gap]))) == 14
        assert len(quietly(as_text([["v"], *([k] for k in range(50))]))) == 50


def test_a_lone_column_keeps_its_missing_values():
    values = [np.nan, 1.5, np.nan, 2.5, np.nan]
    np.testing.assert_array_equal(quietly(io.StringIO(pd.DataFrame({"v": values}).to_csv(index=False)))["v"], values)
    with pytest.warns(lf.FitWarning, match=r"^1 row\(s\) without any value"):
        assert lf.read(io.StringIO("v\n1.5\n\n2.5\n\n"))["v"].tolist() == [1.5, 2.5]


MEANS = [round(total / len(ROWS), 1) for total in SUMS]


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize("labels", [["Average"], ["Total", "Mean"], ["Mean:", "Total"]], ids=str)
def test_a_closing_mean_is_left_out(labels, saver):
    closing = [[label, *(SUMS if label == "Total" else MEANS)] for label in labels]
    with pytest.warns(lf.FitWarning, match="left out as a") as caught:
        assert lf.read(SAVERS[saver]([HEADER, *ROWS, *closing])).to_numpy().tolist() == ROWS
    assert len(caught) == len(labels)


@pytest.mark.parametrize(
    "closing",
    [
        [["Average", MEANS[0], 99.5]],
        [["average", *MEANS], ["average", *MEANS]],
        [["# 15", 25, 130.5]],
        [["Stand: north", 25, 130.5]],
    ],
    ids=str,
)
def test_a_full_row_is_data_whatever_its_label(closing):
    assert quietly(as_text([HEADER, *ROWS, *closing])).to_numpy().tolist() == [*ROWS, *closing]


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize("units", [[None, "-", "l/day"], ["Unit", "head", "(kg)"], ["[name]", None, "in EUR"]], ids=str)
def test_a_row_of_units_is_left_out(units, saver):
    with pytest.warns(lf.FitWarning, match="skipped as units"):
        table = lf.read(SAVERS[saver]([HEADER, units, *ROWS]))
    assert [list(table), *table.to_numpy().tolist()] == [HEADER, *ROWS]


def test_a_first_row_of_data_is_not_taken_for_units():
    for first in (["Farm A", None, "kg"], [None, 3, "kg"], [None, "ND", "ND"]):
        with pytest.raises(lf.DataError, match="in row 1,"):
            lf.read(as_text([HEADER, first, *ROWS]), columns="milk")
    assert len(quietly(as_text([HEADER, [None, "m", "m"], *ROWS]), missing="m")) == 15
    with pytest.raises(lf.DataError, match='"kg" in row 1,'):
        lf.read(as_text([HEADER, [None, None, "kg"], *ROWS]), skip_rows=0)


def test_a_repeated_header_is_named_in_the_error():
    with pytest.raises(lf.DataError, match='Column "milk" has "milk" in row 6'):
        lf.read(as_text([HEADER[::2], *(row[::2] for row in [*ROWS[:5], HEADER, *ROWS[5:]])]))


def test_an_index_beside_one_column_of_text_is_no_title():
    colours = pd.DataFrame({"colour": ["red", "green", "blue"]}, ["rose", "leaf", "sky"])
    assert quietly(io.StringIO(colours.to_csv()))["colour"].to_dict() == colours["colour"].to_dict()
    with pytest.warns(lf.FitWarning, match="as a title"):
        assert list(lf.read(as_text([[None, "Herds"], ["farm", "cows"], ["A", 1], ["B", 2]]))) == ["farm", "cows"]


@pytest.mark.parametrize("index", [[4, 7, 4], [1962.25, 1962.5, 1962.75]], ids=str)
def test_an_unnamed_first_column_that_may_be_data_is_reported(index):
    with pytest.warns(lf.FitWarning, match="saved index"):
        table = lf.read(io.StringIO(pd.DataFrame({"x": [1, 2, 3], "y": 1.5}, index).to_csv()))
    assert table["C1"].tolist() == index


@pytest.mark.parametrize("cells", [["1,200.50", "-", "(5.00)"], ["$4.00", "-", "$5.00"], ["4.00 ", "-   ", "5.00 "]])
def test_a_dash_that_may_be_a_zero_is_reported(cells):
    with pytest.warns(lf.FitWarning, match="stands for zero"):
        assert np.isnan(column(*cells)[1])
    with warnings.catch_warnings(action="error"):
        assert np.isnan(column(*cells, missing="-")[1])
        assert np.isnan(column("4.5", "-", "5.5")[1])


def test_classes_such_as_fifty_and_over_are_reported():
    with pytest.warns(lf.FitWarning, match="read as negative"):
        column("50-", "55-", "60-")
    with warnings.catch_warnings(action="error"):
        assert column("50-", "55", "60-") == [-50, 55, -60]
        assert column("50-", "55-", numeric="v") == [-50, -55]


def test_codes_among_whole_numbers_are_levels():
    for cells in ([*range(200), "136A"], [*[1, 2, 3] * 99, "4+"]):
        with pytest.warns(lf.FitWarning, match='"v" is categorical'):
            assert column(*cells) == list(map(str, cells))
    for cells in ([*range(200), "1O"], [*range(90), "90+"], [*range(200), "2a", "oops"], [*range(200), 0.5, "2a"]):
        with pytest.raises(lf.DataError, match="should hold numbers"):
            column(*cells)


def test_months_are_not_amounts_with_a_unit():
    months = pd.date_range("1987-01-01", periods=24, freq="MS").strftime("%Y %b").tolist()
    with warnings.catch_warnings(action="error"):
        assert column(*months) == months


@pytest.mark.parametrize("label", ["Total", "Wales"])
def test_a_last_row_near_the_sums_is_no_total(label):
    assert len(quietly(as_text([HEADER, *ROWS, [label, round(1.05 * SUMS[0]), 1.05 * SUMS[1]]]))) == 15


def test_total_may_be_one_of_the_levels():
    rows = [["Total", 3, 2.5], *ROWS, ["Total", *SUMS]]
    assert lf.read(as_text([HEADER, *rows])).to_numpy().tolist() == rows


def test_a_record_that_is_merged_throughout_is_one_row():
    rows = [["farm", "cows"], ["A", 4], [], ["B", 7]]
    assert lf.read(as_workbook(rows, ["A2:A3", "B2:B3"])).to_dict("list") == {"farm": ["A", "B"], "cows": [4, 7]}


@pytest.mark.parametrize("sep", [",", ";"])
@pytest.mark.parametrize("count", [500, 20_000])
def test_a_closing_mean_is_compared_with_all_rows(count, sep):
    def written(number):
        return str(number).replace(".", "," if sep == ";" else ".")

    rising = [[f"Farm {k}", k, written(1.5 * k)] for k in range(count)]
    mean = ["Average", written((count - 1) / 2), written(0.75 * (count - 1))]
    with pytest.warns(lf.FitWarning, match="left out as a mean"):
        assert len(lf.read(as_text([HEADER, *rising, mean], sep))) == count


@pytest.mark.parametrize("count", [300, 30_000])
def test_a_firm_called_total_is_data_in_a_file_of_any_size(count):
    firms = [[f"Firm {k}", 1 + k % 3] for k in range(count)]
    assert len(quietly(as_text([["firm", "sales"], *firms, ["Total SA", 25_000]]))) == count + 1


def test_subtotals_do_not_count_towards_the_total_of_a_long_file():
    group = [*([f"Farm {k}", 2, 1.5] for k in range(100)), ["Subtotal", 200, 150]]
    with pytest.warns(lf.FitWarning) as caught:
        table = lf.read(as_text([HEADER, *group * 100, ["Total", 20_000, 15_000]]))
    assert len(table) == 10_100 and "left out as a total" in str(caught[0].message)


def test_a_row_that_looks_like_a_total_but_does_not_add_up_is_kept_with_a_warning():
    films = [["film", "studio", "gross"], ["Heat", "North", 100], ["Fargo", "South", 470], ["Up", "West", 225]]
    with pytest.warns(lf.FitWarning, match=r'"Total Recall".* was kept.*skip_footer'):
        assert lf.read(as_text([*films, ["Total Recall", None, 261]]))["gross"].tolist() == [100, 470, 225, 261]
    with pytest.warns(lf.FitWarning, match="left out as a total"):
        assert len(lf.read(as_text([*films, ["Total", None, 795]]))) == 3


def test_a_named_index_is_read_as_a_column_but_is_no_predictor():
    table = pd.DataFrame(ROWS, columns=HEADER).drop(columns="farm")
    table.set_axis(pd.Index(table.index**2, name="id")).to_parquet("named.parquet")
    frame = lf.read("named.parquet")
    assert frame["id"].tolist() == [k * k for k in range(14)]
    for rows in (frame, frame[2:], lf.read(frame)):
        with pytest.warns(lf.FitWarning, match="saved index"):
            assert list(lf.GLM().train(y="milk", training_frame=rows).coef()) == ["Intercept", "cows"]
    assert list(lf.GLM().train(["id"], "milk", frame).coef()) == ["Intercept", "id"]
    assert list(lf.GLM().train(y="milk", training_frame=frame.drop(columns="id")).coef()) == ["Intercept", "cows"]
