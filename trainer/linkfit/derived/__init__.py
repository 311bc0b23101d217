"""Derived columns: R's expressions over raw columns, learned from the training rows and recorded for scorers."""
