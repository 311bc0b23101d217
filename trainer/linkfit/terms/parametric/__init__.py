"""Numeric columns, factors and their interactions."""
