"""The questions that come after a fit: tests, comparisons, effects in plain units, and influence."""
