"""Symmetric matrices in blocks, and their factorization."""
