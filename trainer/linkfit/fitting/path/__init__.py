"""The elastic net along a sequence of lambdas."""
