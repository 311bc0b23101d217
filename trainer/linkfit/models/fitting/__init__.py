"""The steps that the algorithms share."""
