"""The lasso for more columns than a Gram matrix can afford: coordinate descent on just those that may matter."""
