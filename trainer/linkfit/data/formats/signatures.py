"""The formats that a file's first bytes give away."""

import re

from linkfit.data.unpack import PlainFile, is_workbook
from linkfit_scorer.errors import DataError

_HEAD_BYTES = 512
_READABLE = {
    "parquet": rb"PAR1[^ -~]",
    "arrow": rb"ARROW1\x00|\xff\xff\xff\xff",
    "stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "sas": rb"\x00{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf|HEADER RECORD\*{7}LIB",
    "spss": rb"\$FL[23]@|.{0,200}ASCII SPSS PORT FILE|.{440,500}SPSSPORT",
}
_REFUSED = {
    "an R data file (RDS or RData)": rb"X\n\x00\x00\x00[\x02\x03]|RD[XA][23]\n[XA]\n|A\n[23]\n[0-9]{6}\n[0-9]{6}\n",
    "a SQLite database": rb"SQLite format 3\x00",
    "a DuckDB database": rb".{8}DUCK.\x00",
    "an Access database": rb"\x00\x01\x00\x00Standard (Jet|ACE)",
    "a PDF document": rb"%PDF-[0-9]",
    "an HDF5 file": rb"\x89HDF\r\n",
    "a NetCDF file": rb"CDF[\x01\x02\x05]",
    "a MATLAB file": rb"MATLAB [0-9.]+ MAT-file",
    "a NumPy array": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "an Avro file": rb"Obj\x01",
    "an ORC file": rb"ORC[\x00-\x08\x11]|ORC\n[\x00-\x1f]",
    "a Feather file of version 1": rb"FEA1\x00",
    "a 7-Zip archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a\x07",
    "an LZ4 archive": rb"\x04\x22\x4d\x18",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "an HTML or XML document": rb"(\xef\xbb\xbf)?\s*(?i:<\?xml |<!doctype html|<html[ >]|<table[ >])",
}


def binary_format(file: PlainFile) -> str | None:
    """Return a value of `format`, or None for what may be text. Refuse by name a format that linkfit cannot read."""
    head = file.head(_HEAD_BYTES)
    for name, signature in _READABLE.items():
        if re.match(signature, head, re.DOTALL):
            return name
    for description, signature in _REFUSED.items():
        if re.match(signature, head, re.DOTALL):
            raise DataError(
                f"{file.label} is {description}, not text of rows nor any format that linkfit reads. "
                "Save its table as CSV or Parquet."
            )
    return "excel" if is_workbook(file) else None
