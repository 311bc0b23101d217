"""The family on the training rows: its choice, its null model, its shape and its dispersion."""
