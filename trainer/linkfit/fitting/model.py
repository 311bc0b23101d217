"""The one model behind every algorithm. Its terms decide how it is fitted."""

from linkfit.fitting.fitted import Fitted
from linkfit.fitting.glm.fit import fit_glm
from linkfit.fitting.mixed.fit import fit_mixed
from linkfit.fitting.provenance import with_provenance
from linkfit.fitting.training import Training
from linkfit.parameters import HGLMParams, Params


def fit_model(params: Params, training: Training) -> Fitted:
    """Smooth terms need no branch here, since they are columns with a penalty, whose weight `prefit` chooses."""
    if training.specification.is_mixed:
        assert isinstance(params, HGLMParams)  # A GAM's random terms are smooths.
        fitted = fit_mixed(params, training)
    else:
        fitted = fit_glm(params.as_glm(), training)
    return fitted._replace(record=with_provenance(fitted.record, fitted.objective.data.training))
