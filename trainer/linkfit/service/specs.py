"""What a job's spec means. It is checked at submission, and read again by the process that runs the job."""

from collections.abc import Iterable
from typing import Any

from linkfit.algorithms import hglm
from linkfit.algorithms.parametric_terms import parametric_terms
from linkfit.estimators.base import Estimator
from linkfit.estimators.catalog import ESTIMATORS
from linkfit.estimators.grid import GridSearch
from linkfit.estimators.request import TrainArguments, make_request
from linkfit.parameters import LOCAL_ONLY, HGLMParams
from linkfit.service.frames import FrameStore
from linkfit.service.structs import from_struct
from linkfit_proto import trainer_pb2 as pb
from linkfit_scorer.errors import AccessError, ParameterError
from linkfit_scorer.names import listing, quote, suggestion
from linkfit_scorer.registry import check_name

_COLUMN_LISTS = ("ignored_columns", "random_columns", "interactions")  # These parameters list columns by name.


def estimator_of(spec: pb.JobSpec, defaults: dict[str, Any]) -> Estimator | GridSearch:
    """Build the estimator or grid. `defaults` are the server's values for parameters that the spec leaves out."""
    algorithm = spec.algorithm.lower() or "glm"
    parameters = from_struct(spec.parameters)
    if algorithm not in ESTIMATORS:
        raise ParameterError(f"There is no algorithm {quote(spec.algorithm)}. {suggestion(algorithm, ESTIMATORS)}")
    _refuse_local(parameters)
    estimator = ESTIMATORS[algorithm](**defaults | parameters)
    if not spec.HasField("grid"):
        return estimator
    hyper_params = from_struct(spec.grid.hyper_parameters)
    grid = GridSearch(estimator, hyper_params, search_criteria=from_struct(spec.grid.search_criteria))
    for combination in grid.combinations():
        _refuse_local(combination)
    return grid


def _refuse_local(names: Iterable[str]) -> None:
    if local := set(names).intersection(LOCAL_ONLY):
        raise AccessError(f"{listing(local)} works only in your own process, not on a server.")


def arguments_of(spec: pb.JobSpec, frames: FrameStore) -> dict[str, Any]:
    """Return the arguments of `Estimator.train`."""
    validation = frames.as_written(spec.validation_frame, spec.categorical) if spec.validation_frame else None
    return {
        "x": list(spec.x.names) if spec.HasField("x") else None,
        "y": spec.y or None,
        "training_frame": frames.source(spec.training_frame, spec.categorical),
        "validation_frame": validation,
        "formula": spec.formula or None,
    }


def check(spec: pb.JobSpec, frames: FrameStore) -> None:
    """Refuse a spec for any fault that shows without reading the rows."""
    check_name(spec.model_name)
    estimator = estimator_of(spec, {})
    given = estimator.estimator.params if isinstance(estimator, GridSearch) else estimator.params
    params, request = make_request(given, TrainArguments(**arguments_of(spec, frames), client=None, options={}))
    glm_params = params.as_glm()
    if isinstance(params, HGLMParams):
        hglm.specify(params, request)
    roles = request.roles(glm_params, glm_params.cluster_column)
    parametric_terms(glm_params, request, roles)
    smoothed = [name for columns in getattr(params, "gam_columns", ()) for name in columns]
    listed = [name for parameter in _COLUMN_LISTS for name in getattr(params, parameter, ())]
    for name in [*spec.categorical, *smoothed, *listed]:
        request.find(name)
