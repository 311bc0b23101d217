"""A model without random effects."""
