"""Models to and from their protobuf messages."""

import math

import numpy as np

from linkfit_proto import model_pb2 as pb
from linkfit_scorer.model.columns import Array, Categorical, Column, Numeric
from linkfit_scorer.model.links import Link
from linkfit_scorer.model.model import Model
from linkfit_scorer.model.ranges import MeanRange, recorded_range
from linkfit_scorer.model.responses import Binary, Multinomial, Ordinal, Regression, Response
from linkfit_scorer.model.terms import Piecewise, Product, Radial, Term


def tensor_message(array: Array) -> pb.Tensor:
    if array.dtype.kind == "f":
        return pb.Tensor(shape=array.shape, float64=array.astype("<f8", copy=False).tobytes())
    return pb.Tensor(shape=array.shape, int64=array.astype("<i8", copy=False).tobytes())


def read_tensor(message: pb.Tensor) -> Array:
    if message.HasField("int64"):
        return np.frombuffer(message.int64, "<i8").reshape(tuple(message.shape))
    return np.frombuffer(message.float64, "<f8").reshape(tuple(message.shape))


def model_message(model: Model) -> pb.Model:
    return pb.Model(
        model_id=model.model_id,
        algorithm=model.algorithm,
        columns=map(column_message, model.columns),
        offset_column=model.offset_column or "",
        offset_markers=model.offset_markers,
        intercept=model.intercept.tolist(),
        terms=map(_term_message, model.terms),
        response=response_message(model.response),
        mean_range=pb.MeanRange(lowest=model.mean_range.lowest, highest=model.mean_range.highest),
    )


def read_model(message: pb.Model) -> Model:
    """Raises ValueError on a part that is malformed."""
    response = _read_response(message.response)
    if message.HasField("mean_range"):
        mean_range = MeanRange(message.mean_range.lowest, message.mean_range.highest)
    else:
        mean_range = recorded_range(response, message.training.json)
    return Model(
        columns=tuple(map(_read_column, message.columns)),
        intercept=np.array(message.intercept, float),
        terms=tuple(map(_read_term, message.terms)),
        response=response,
        offset_column=message.offset_column or None,
        algorithm=message.algorithm,
        model_id=message.model_id,
        mean_range=mean_range,
        offset_markers=tuple(message.offset_markers),
    )


def column_message(column: Column) -> pb.Column:
    if isinstance(column, Numeric):
        fill = None if math.isnan(column.fill) else column.fill
        numeric = pb.Column.Numeric(fill=fill, is_date=column.is_date, decimal_comma=column.decimal_comma)
        return pb.Column(name=column.name, numeric=numeric, missing_markers=column.markers)
    kind = pb.Column.Categorical(
        levels=column.levels, fill=column.fill, skip_missing=column.skip_missing, decimal_comma=column.decimal_comma
    )
    return pb.Column(name=column.name, categorical=kind, missing_markers=column.markers)


def _read_column(message: pb.Column) -> Column:
    numeric, categorical = message.numeric, message.categorical
    markers = tuple(message.missing_markers)
    if message.HasField("numeric"):
        mean = numeric.fill if numeric.HasField("fill") else math.nan
        return Numeric(message.name, mean, numeric.is_date, markers, numeric.decimal_comma)
    if message.HasField("categorical"):
        fill = categorical.fill if categorical.HasField("fill") else None
        return Categorical(
            message.name, tuple(categorical.levels), fill, categorical.skip_missing, markers, categorical.decimal_comma
        )
    raise ValueError("a column is of an unknown kind")


def _term_message(term: Term) -> pb.Term:
    if isinstance(term, Product):
        product = pb.Term.Product(
            factors=term.factors, numerics=term.numerics, centers=term.centers, table=tensor_message(term.table)
        )
        return pb.Term(product=product)
    if isinstance(term, Piecewise):
        piecewise = pb.Term.Piecewise(
            column=term.column,
            breaks=term.breaks.tolist(),
            origins=term.origins.tolist(),
            widths=term.widths.tolist(),
            coefficients=tensor_message(term.coefficients),
        )
        return pb.Term(piecewise=piecewise)
    radial = pb.Term.Radial(
        columns=term.columns,
        shifts=term.shifts.tolist(),
        scales=term.scales.tolist(),
        knots=tensor_message(term.knots),
        weights=tensor_message(term.weights),
        powers=tensor_message(term.powers),
        polynomial=tensor_message(term.polynomial),
    )
    return pb.Term(radial=radial)


def _read_term(message: pb.Term) -> Term:
    match message.WhichOneof("kind"):
        case "product":
            product = message.product
            names = tuple(product.factors), tuple(product.numerics)
            return Product(*names, tuple(product.centers), read_tensor(product.table))
        case "piecewise":
            pieces = message.piecewise
            breaks, origins, widths = (np.array(part, float) for part in (pieces.breaks, pieces.origins, pieces.widths))
            return Piecewise(pieces.column, breaks, origins, widths, read_tensor(pieces.coefficients))
        case "radial":
            radial = message.radial
            tensors = map(read_tensor, (radial.knots, radial.weights, radial.powers, radial.polynomial))
            return Radial(tuple(radial.columns), np.array(radial.shifts), np.array(radial.scales), *tensors)
    raise ValueError("a term is of an unknown kind")


def response_message(response: Response) -> pb.Response:
    if isinstance(response, Multinomial):
        return pb.Response(multinomial=pb.Response.Multinomial(classes=response.classes))
    link = pb.Link.Value(f"LINK_{response.link.name.upper()}")
    if isinstance(response, Regression):
        return pb.Response(regression=pb.Response.Regression(link=link, power=response.link.power))
    if isinstance(response, Binary):
        return pb.Response(binary=pb.Response.Binary(link=link, classes=response.classes, threshold=response.threshold))
    return pb.Response(ordinal=pb.Response.Ordinal(link=link, classes=response.classes, thresholds=response.thresholds))


def _read_response(message: pb.Response) -> Response:
    match message.WhichOneof("kind"):
        case "regression":
            return Regression(_read_link(message.regression.link, message.regression.power))
        case "binary":
            return Binary(_read_link(message.binary.link), tuple(message.binary.classes), message.binary.threshold)
        case "multinomial":
            return Multinomial(tuple(message.multinomial.classes))
        case "ordinal":
            ordinal = message.ordinal
            return Ordinal(_read_link(ordinal.link), tuple(ordinal.classes), tuple(ordinal.thresholds))
    raise ValueError("the response is of an unknown kind")


def _read_link(link: "pb.Link.ValueType", power: float = 1.0) -> Link:
    if link == pb.LINK_UNSPECIFIED:
        raise ValueError("the link is not set")
    return Link(pb.Link.Name(link).removeprefix("LINK_").lower(), power)
