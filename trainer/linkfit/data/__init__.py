"""Files and frames in, chunks of typed columns out."""
