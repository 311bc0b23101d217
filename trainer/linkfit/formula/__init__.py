"""R's model formulas."""
