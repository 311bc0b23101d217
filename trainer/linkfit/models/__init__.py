"""The four algorithms: parameters and rows in, a record of the fit out."""
