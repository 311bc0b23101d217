"""One module per way of storing a table."""
