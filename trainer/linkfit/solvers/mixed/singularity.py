"""Whether a fit lies on the boundary, where a random effect or a combination of them has no variance."""

import numpy as np

from linkfit.arrays import Array
from linkfit.solvers.mixed.coordinates import Likelihood

_SINGULAR_DEVIATION = 1e-4  # in residual standard deviations, as lme4's isSingular has it
_SINGULAR_SIGNAL = 1e-4  # a variance over the squared standard error of one level's effect


def singular_terms(likelihood: Likelihood, root: Array) -> list[int]:
    information = likelihood.level_information
    return [k for k, term in enumerate(likelihood.terms) if _is_singular(root[term, term], information[term, term])]


def _is_singular(root: Array, level_information: Array) -> bool:
    """Whether some combination of the effects has no variance: neither beside the residual's, nor beside its error."""
    deviations = np.linalg.svd(root, compute_uv=False)
    signal_to_noise = np.linalg.eigvalsh(root.T @ level_information @ root)
    return bool(deviations[-1] < _SINGULAR_DEVIATION and signal_to_noise[0] < _SINGULAR_SIGNAL)
