"""Optimizers. They see losses, gradients and Hessians, and never rows."""
