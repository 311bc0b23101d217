"""The CPU back end: Numba loops and BLAS, over blocks of rows that fit in cache."""
