"""Smooth effects: their knots, bases, penalties and constraints."""
