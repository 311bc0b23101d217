"""The analysis of deviance: each term is tested by fitting the model with and without it."""
