"""H2O's import path for grid search."""

from linkfit.h2o.grid.grid_search import H2OGridSearch

__all__ = ["H2OGridSearch"]
