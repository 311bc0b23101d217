"""The terms of a model, and the effects that they become on the training rows."""
