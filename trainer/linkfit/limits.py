"""The limits on input, each well above real use. docs/data.md lists them."""

import re
from pathlib import Path

from linkfit_scorer.errors import LimitError, ParameterError
from linkfit_scorer.names import quote

MAX_LINE_BYTES = 16 << 20
MAX_COLUMNS = 100_000
MAX_SPARSE_COLUMNS = 2_000_000
MAX_LEVELS = 2_000_000
MAX_CLASSES = 1_000
MAX_TABLE_CELLS = 20_000_000  # One interaction of categoricals may have so many cells.
MAX_COMPRESSION_RATIO = 250
FREE_UNPACKED_BYTES = 256 << 20  # Any file may unpack to this size, whatever its ratio.

_ALWAYS_AFFORDABLE = 256 << 20  # Up to so many bytes, the machine's memory is not even looked up.
_SIZE = re.compile(r"(?P<number>[0-9]+\.?[0-9]*(?:e\+?[0-9]{1,2})?)\s*(?P<unit>[kmgt]i?)?b?")
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def parse_size(size: float | str) -> int:
    """Return the bytes that a number stands for, or text such as "500MB" or "2GiB"."""
    match = _SIZE.fullmatch(str(size).strip().lower())
    if not match or float(match["number"]) <= 0:
        raise ParameterError(f'{quote(size)} is not a size. Give bytes, or text such as "2GB".')
    bytes_per_unit = _UNITS[match["unit"] or ""]
    return int(float(match["number"]) * bytes_per_unit)


def machine_memory() -> int:
    """Return the machine's memory in bytes, or the container's limit if that is lower."""
    import psutil

    sizes = [psutil.virtual_memory().total]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.exists() and (text := path.read_text().strip()).isdigit():
            sizes.append(int(text))
    return min(sizes)


def check_memory(needed: float, what: str, way_out: str) -> None:
    """Refuse work whose estimated need is beyond the machine, before any of it is allocated."""
    if needed <= _ALWAYS_AFFORDABLE:
        return
    available = machine_memory()
    if needed > available / 2:
        raise LimitError(
            f"{what} would need about {needed / 1e9:,.1f} GB, over half of the {available / 1e9:,.1f} GB here. "
            + way_out
        )


def check_unpacked(unpacked: int, packed: int, label: str) -> None:
    """Refuse a file that unpacks to far more bytes than any real table of its packed size would."""
    if unpacked > max(FREE_UNPACKED_BYTES, MAX_COMPRESSION_RATIO * packed):
        raise LimitError(
            f"{label} unpacks to over {MAX_COMPRESSION_RATIO} times its size. If it is what you expect, "
            "unpack it first."
        )
