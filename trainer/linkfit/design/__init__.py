"""The model matrix: a specification's effects side by side."""
