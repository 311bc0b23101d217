"""The trainer service, and its client."""
