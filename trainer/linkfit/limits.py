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
MAX_TABLE_CELLS = 20_000_000  # in one interaction of categoricals
MAX_COMPRESSION_RATIO = 250
FREE_UNPACKED_BYTES = 256 << 20  # any file may unpack to this size, whatever its ratio

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def parse_size(size: float | str) -> int:
    """Bytes, from a number or from text such as "500MB" or "2GiB"."""
    match = re.fullmatch(r"([0-9]+\.?[0-9]*(?:e\+?[0-9]{1,2})?)\s*([kmgt]i?)?b?", str(size).strip().lower())
    if not match or float(match[1]) <= 0:
        raise ParameterError(f'{quote(size)} is not a size. Give bytes, or text such as "2GB".')
    return int(float(match[1]) * _UNITS[match[2] or ""])


def machine_memory() -> int:
    """The machine's memory, or the container's limit if that is lower."""
    import psutil

    sizes = [psutil.virtual_memory().total]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.exists() and (text := path.read_text().strip()).isdigit():
            sizes.append(int(text))
    return min(sizes)


def check_memory(needed: float, what: str, way_out: str) -> None:
    """Refuse work whose estimated need is beyond the machine, before any of it is allocated."""
    if needed > 1 << 28 and needed > (available := machine_memory()) / 2:
        raise LimitError(
            f"{what} would need about {needed / 1e9:,.1f} GB, over half of the {available / 1e9:,.1f} GB here. "
            + way_out
        )


def check_unpacked(unpacked: int, packed: int, label: str) -> None:
    if unpacked > max(FREE_UNPACKED_BYTES, MAX_COMPRESSION_RATIO * packed):
        raise LimitError(
            f"{label} unpacks to over {MAX_COMPRESSION_RATIO} times its size. If it is what you expect, "
            "unpack it first."
        )
