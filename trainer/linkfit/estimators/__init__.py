"""The public classes. They hold parameters and a record, and are the only mutable part of a fit."""
