"""How good a fit is: metrics, standard errors and folds."""
