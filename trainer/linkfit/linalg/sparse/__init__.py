"""Cholesky's method for a sparse matrix whose pattern stays while its values change."""
