"""A fitted model: its record, its file, its tables and its predictions."""
