"""Tariffs and scorecards: what actuaries and credit modellers make of a fitted model."""
