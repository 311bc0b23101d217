"""A model with random effects."""
