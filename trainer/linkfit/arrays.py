"""Names for arrays. Code that sees rows calls plain NumPy functions, which CuPy arrays dispatch to the device."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Vector = NDArray[Any]  # one value per coefficient, always on the host


def on_host(array: Any) -> Array:
    return array.get() if hasattr(array, "get") else array
