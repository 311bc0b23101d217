"""From columns to a model matrix: usable rows, imputation, coding, interactions and splines."""
