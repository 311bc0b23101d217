"""Passes over rows. Solvers ask for sums; executors decide where shards live, and back ends how to multiply."""
