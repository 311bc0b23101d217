"""Everything in an objective but the loss."""
