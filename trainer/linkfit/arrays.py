"""Names for arrays. Code that sees rows calls plain NumPy functions, which CuPy arrays dispatch to the device."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Vector = NDArray[Any]  # A vector has one value per coefficient, and is always on the host.


def on_host(array: Any) -> Array:
    """Copy a CuPy array from its device. Anything else is returned as it is."""
    return array.get() if hasattr(array, "get") else array
