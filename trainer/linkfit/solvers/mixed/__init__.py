"""Models with random effects by group. Per-group arrays have the group as their last axis."""
