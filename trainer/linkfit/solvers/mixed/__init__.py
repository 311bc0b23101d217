"""Models with random effects.

X holds the fixed effects' columns and Z the random ones'. A level's effects are u = L v, where the root L gives their
covariance T = dispersion * L L'. So the spherical effects v are independent, with the dispersion as their variance.
`linalg/grouped.py` says how the effects of several groups are laid out.
"""
