"""One optimum: a good start, a check of the solver's claim, and a second start."""
