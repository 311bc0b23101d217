"""Chooses smoothing parameters. Smooth j adds exp(rho_j) b'S_j b to the deviance."""
