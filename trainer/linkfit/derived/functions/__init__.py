"""The functions of an expression. The annotation of a parameter says how its argument is taken.

One whose first parameter is the `TrainingRows` may learn from them.
"""
