"""The choice of smoothness."""
