"""The loops over rows. They release the GIL, and are compiled by Numba on first use and cached."""
