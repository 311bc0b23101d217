"""The expression graph: formulas that are written once as NumPy code, recorded, and translated for other targets."""
