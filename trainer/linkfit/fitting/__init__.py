"""From a specification and its rows to a record."""
