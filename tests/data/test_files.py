"""One table, saved in the ways that people save it."""

import bz2
import csv
import gzip
import io
import lzma
import unicodedata
import zipfile
from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pytest

import linkfit as lf
from linkfit import limits
from linkfit.cli import main
from linkfit.data.formats import delimited


def make_table():
    random = np.random.default_rng(0)
    table = pd.DataFrame({
        "prämie": random.uniform(500, 3000, 40).round(2),
        "town": random.choice(["Zürich", "New York", 'the "old", one', "two\nlines"], 40),
        "cars": random.integers(1, 5, 40).astype(float),
        "loss": random.normal(size=40).round(4),
    })  # fmt: skip
    table.loc[3, "prämie"] = None
    table.loc[5, "town"] = None
    table.loc[7, "cars"] = None
    return table


TABLE = make_table()


def text(sep=",", **options):
    return TABLE.to_csv(**{"sep": sep, "index": False} | options)


def by_record(change, **options):
    """With each record's text changed. Line breaks inside quotes are not records' ends."""
    return "".join(change(record) + "\n" for record in text(lineterminator="\n\0", **options).split("\n\0")[:-1])


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def zipped(buffer):
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__MACOSX/._table.csv", b"\0")
        archive.writestr("table.csv", text())


def arff():
    quoted = TABLE.assign(town=TABLE["town"].map(repr, na_action="ignore"))
    header = [
        "% a comment",
        "@RELATION t",
        "@attribute 'prämie' real",
        f"@attribute town {{{', '.join(quoted['town'].dropna().unique())}}}",
    ]
    rows = (",".join("?" if pd.isna(cell) else str(cell) for cell in row) for row in quoted.itertuples(index=False))
    return "\n".join([*header, "@attribute cars numeric", "@attribute loss numeric", "@data", *rows])


def money(pattern, swap=False):
    cells = TABLE["prämie"].map(pattern.format, na_action="ignore")
    cells = cells.str.translate(str.maketrans(",.", ".,")) if swap else cells
    return TABLE.assign(prämie=cells).to_csv(index=False, sep=";", decimal="," if swap else ".")


WAYS = {
    **{
        f"{encoding} {sep!r} {end!r}": text(sep, lineterminator=end).encode(encoding)
        for encoding, sep, end in product(["utf-8-sig", "utf-16", "cp1252"], ",;\t|", ["\n", "\r\n"])
    },
    "old Mac line ends": text(lineterminator="\r", quoting=csv.QUOTE_ALL),
    "UTF-16 without a mark": text().encode("utf-16-le"),
    "DOS end mark": text(lineterminator="\r\n") + "\x1a",
    "spaces": text(" ", na_rep="NA"),
    "sep line": "sep=;\n" + text(";"),
    "title": "Claims, first quarter\nDraft\n\n" + text(),
    "padded title": "Claims;;;\n;;;\n" + text(";"),
    "blank rows": by_record(lambda record: record + "\n\n,,,\n  "),
    "trailing separators": by_record(lambda record: record + ","),
    "padded cells": by_record(lambda record: record.replace(";", "; ") + " ", sep=";"),
    "all quoted": text(quoting=csv.QUOTE_ALL),
    "pandas index": text(index=True),
    "R row names": text(index=True, index_label=False, na_rep="NA"),
    "decomposed accents": unicodedata.normalize("NFD", text()),
    "decimal commas": text(";", decimal=","),
    "dollars": money("${:,.2f}"),
    "euros": money("{:,.2f} €", swap=True).encode("cp1252"),
    "percent": TABLE.assign(loss=TABLE["loss"].map("{:.2%}".format)).to_csv(index=False),
    **{
        f"missing as {spelling}": text(na_rep=spelling)
        for spelling in ["NA", "N/A", "null", "NULL", "?", ".", "-", "NaN", "#N/A"]
    },
    "gzip": gzip.compress(text().encode()),
    "bzip2": bz2.compress(text().encode()),
    "xz": lzma.compress(text(";").encode("utf-16")),
    "zstd": pa.compress(text().encode(), "zstd", asbytes=True),
    "zip": written(zipped),
    "Parquet": written(TABLE.to_parquet),
    "Feather": written(TABLE.to_feather),
    "Excel": written(lambda buffer: TABLE.to_excel(buffer, index=False, startrow=2, startcol=1, engine="openpyxl")),
    "JSON Lines": TABLE.to_json(orient="records", lines=True),
    "JSON array": TABLE.to_json(orient="records", indent=1),
    "ARFF": arff(),
}


@pytest.mark.parametrize("way", WAYS)
def test_train_and_predict_give_the_same_as_for_the_clean_table(way, tmp_path, capsys):
    data, model, out = (str(tmp_path / name) for name in ("table.dat", "model.linkfit", "out.csv"))
    (tmp_path / "table.dat").write_bytes(WAYS[way].encode() if isinstance(WAYS[way], str) else WAYS[way])
    main(["train", data, "--y", "loss", "--lambda", "0", "-o", model])
    main(["predict", model, data, "-o", out])
    clean = lf.GLM(lambda_=0).train(y="loss", training_frame=TABLE)
    assert lf.load(model).coef() == pytest.approx(clean.coef(), rel=1e-12)
    np.testing.assert_allclose(pd.read_csv(out), clean.predict(TABLE), rtol=1e-10)


def read(content, **options):
    return lf.read(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


@pytest.mark.parametrize("block", [64, 300])
def test_blocks_are_cut_between_rows(block, monkeypatch):
    whole = read(text(lineterminator="\r\n"))
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", block)
    pd.testing.assert_frame_equal(read(text(lineterminator="\r\n")), whole)
    assert read("size,n\n" + '5" pipe,1\n' + "plain,2\n" * 99)["size"].value_counts().to_dict() == {
        "plain": 99,
        '5" pipe': 1,
    }
    with pytest.raises(lf.DataError, match="Line 92 "):
        read("a,b\n" + "1,2\n" * 90 + "3\n" + "1,2\n" * 20)


def test_headers():
    with pytest.warns(lf.FitWarning, match="no header"):
        assert read("1,x\n2,y\n").to_dict("list") == {"C1": [1, 2], "C2": ["x", "y"]}
    with pytest.warns(lf.FitWarning, match="repeats names"):
        assert list(read("a,,a, b \n1,2,3,4\n")) == ["a", "C2", "a_2", "b"]
    assert list(read("2023,2024\n1,2\n", header=True)) == ["2023", "2024"]
    assert read("junk,more\nx:y\n1:2\n", skip_rows=1, sep=":", columns=["y"]).to_dict("list") == {"y": [2]}


def test_formats_encodings_and_sheets_can_be_named():
    assert read("名,n\n北京,1\n".encode("gbk"), encoding="gbk")["名"][0] == "北京"
    assert read("1 2:0.5 # note\n-1 qid:3 1:2\n").to_dict("list") == {"C1": [1, -1], "C2": [0, 2], "C3": [0.5, 0]}
    assert read("1\n0 1:3\n", format="svmlight")["C2"].tolist() == [0, 3]

    def two_sheets(buffer):
        with pd.ExcelWriter(buffer, engine="openpyxl") as book:
            for name in ("one", "two"):
                pd.DataFrame({name: [1, 2]}).to_excel(book, sheet_name=name, index=False)

    assert list(read(written(two_sheets), sheet="two")) == list(read(written(two_sheets), sheet=1)) == ["two"]


def test_a_wide_svmlight_file_stays_sparse(tmp_path):
    (tmp_path / "wide.svm").write_text("".join(f"{k % 7} {k % 7 + 1}:1 {5000 + k}:0.1\n" for k in range(70)))
    frame = lf.read(tmp_path / "wide.svm")
    assert frame.shape == (70, 5070) and frame.memory_usage().sum() < 10_000
    from_file, from_frame = (
        lf.GLM(lambda_=0.01).train(y="C1", training_frame=data) for data in (tmp_path / "wide.svm", frame)
    )
    np.testing.assert_allclose(from_file.predict(frame), from_frame.predict(tmp_path / "wide.svm"))


def test_the_files_of_a_folder_may_differ_in_order_and_gaps(tmp_path):
    (tmp_path / "part-2.csv").write_text("a,b,c\n1,,\n2,,\n")
    (tmp_path / "part-10.csv").write_text("C;B;A\n0.5;x;3\n")
    (tmp_path / "_SUCCESS").write_text("")
    for source in (tmp_path, tmp_path / "part-*.csv"):
        table = lf.read(source)
        assert table["a"].tolist() == [1, 2, 3] and table["b"].dtype == "category" and table["c"].sum() == 0.5
    (tmp_path / "part-11.csv").write_text("a,b\n1,x\n")
    with pytest.warns(lf.FitWarning, match=r'column\(s\) "c".*part-11'):
        assert lf.read(tmp_path)["c"].isna().tolist() == [True, True, False, True]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3 .* 3 field"),
        ("a,b\n1,2\n\n3\n6,7\n", "Line 4 .* 1 field"),
        ('a,b\n1,x\n2,"y\n3,z\n', "Line 3 .* never closed"),
        ("", "is empty"),
        ("名字,n\n北京市,1\n".encode("gbk"), "encoding"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not text"),
        (gzip.compress(b"a,b\n" * 999)[:-20], "truncated"),
        (WAYS["Parquet"][:-9], "truncated"),
        ('{"a": 1}\n{"a": \n', "Line 2"),
    ],
    ids=range(9),
)
def test_a_broken_file_is_explained(content, message):
    with pytest.raises(lf.DataError, match=message):
        read(content)


def test_limits(monkeypatch):
    monkeypatch.setattr(limits, "FREE_UNPACKED_BYTES", 1 << 20)
    for content, message in [
        (gzip.compress(b"0,0\n" * 2_000_000), "unpacks to over"),
        (b"a" * (limits.MAX_LINE_BYTES + 9), "line longer"),
        (b"a," * limits.MAX_COLUMNS + b"a\n", "columns"),
    ]:
        with pytest.raises(lf.LinkfitError, match=message):
            read(content)
    rows = pd.DataFrame(
        {name: pd.Categorical(np.random.default_rng(k).permutation(200_000) // 2) for k, name in enumerate("fg")}
    ).assign(y=np.arange(200_000))
    with pytest.raises(lf.LinkfitError, match=r"would need about .* GB"):
        lf.GLM(solver="IRLSM").train(y="y", training_frame=rows)
    with pytest.raises(lf.LinkfitError, match="cells"):
        lf.GLM(interactions=["f", "g"]).train(y="y", training_frame=rows)
    monkeypatch.setattr("linkfit.columns.inputs.MAX_LEVELS", 1000)
    with pytest.raises(lf.LinkfitError, match="100,000 levels"):
        lf.GLM().train(y="y", training_frame=rows)
