"""Models to and from their protobuf messages."""

import math

import numpy as np

from linkfit_proto import model_pb2 as pb
from linkfit_scorer.expressions.messages import graph_message, read_graph
from linkfit_scorer.model.columns import Array, Categorical, Column, Numeric
from linkfit_scorer.model.derivation import Derivation, Derived
from linkfit_scorer.model.format1 import implied_mean_range
from linkfit_scorer.model.inverse_links import LinkTraits, RecordedInverse
from linkfit_scorer.model.links import Link
from linkfit_scorer.model.model import Model
from linkfit_scorer.model.ranges import MeanRange
from linkfit_scorer.model.responses import Binary, Multinomial, Ordinal, Regression, Response
from linkfit_scorer.model.terms import Axis, Patches, Piecewise, Product, Radial, Term, Varying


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
        derivation=derivation_message(model.derivation) if model.derivation else None,
        best_contributions=[
            pb.BestContribution(column=name, contribution=share) for name, share in model.best_contributions.items()
        ],
        higher_is_better=model.higher_is_better,
    )


def read_model(message: pb.Model) -> Model:
    """Raises ValueError on a part that is malformed."""
    response = _read_response(message.response)
    if message.HasField("mean_range"):
        mean_range = MeanRange(message.mean_range.lowest, message.mean_range.highest)
    else:
        mean_range = implied_mean_range(response, message.training.json)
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
        derivation=read_derivation(message.derivation),
        best_contributions={best.column: best.contribution for best in message.best_contributions},
        higher_is_better=message.higher_is_better,
    )


def derivation_message(derivation: Derivation) -> pb.Derivation:
    message = pb.Derivation()
    for column in derivation.inputs:
        lowest, highest = derivation.ranges.get(column.name, (0.0, 0.0))
        is_lumped = column.name in derivation.lumped
        message.inputs.add(column=column_message(column), lowest=lowest, highest=highest, is_lumped=is_lumped)
    for one in derivation.derived:
        message.derived.add(
            name=one.name,
            definition=one.definition,
            columns=one.columns,
            expression=graph_message(one.graph),
            levels=one.levels,
            learned=one.learned,
        )
    return message


def read_derivation(message: pb.Derivation) -> Derivation:
    derived = (
        Derived(
            name=one.name,
            definition=one.definition,
            columns=tuple(one.columns),
            graph=read_graph(one.expression),
            levels=tuple(one.levels),
            learned=tuple(one.learned),
        )
        for one in message.derived
    )
    return Derivation(
        inputs=tuple(_read_column(one.column) for one in message.inputs),
        derived=tuple(derived),
        ranges={one.column.name: (one.lowest, one.highest) for one in message.inputs if one.column.HasField("numeric")},
        lumped=frozenset(one.column.name for one in message.inputs if one.is_lumped),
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
    markers = tuple(message.missing_markers)
    if message.HasField("numeric"):
        numeric = message.numeric
        mean = numeric.fill if numeric.HasField("fill") else math.nan
        return Numeric(message.name, mean, numeric.is_date, markers, numeric.decimal_comma)
    if message.HasField("categorical"):
        categorical = message.categorical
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
    if isinstance(term, Patches):
        patches = pb.Term.Patches(axes=map(_axis_message, term.axes), coefficients=tensor_message(term.coefficients))
        return pb.Term(patches=patches)
    if isinstance(term, Varying):
        indicator = None if term.indicator is None else term.indicator.tolist()
        return pb.Term(varying=pb.Term.Varying(curve=_term_message(term.curve), by=term.by, indicator=indicator))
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
            table = read_tensor(product.table)
            return Product(tuple(product.factors), tuple(product.numerics), tuple(product.centers), table)
        case "piecewise":
            pieces = message.piecewise
            breaks, origins, widths = (np.array(part, float) for part in (pieces.breaks, pieces.origins, pieces.widths))
            return Piecewise(pieces.column, breaks, origins, widths, read_tensor(pieces.coefficients))
        case "radial":
            radial = message.radial
            tensors = map(read_tensor, (radial.knots, radial.weights, radial.powers, radial.polynomial))
            return Radial(tuple(radial.columns), np.array(radial.shifts), np.array(radial.scales), *tensors)
        case "patches":
            return Patches(tuple(map(_read_axis, message.patches.axes)), read_tensor(message.patches.coefficients))
        case "varying":
            varying = message.varying
            curve = _read_term(varying.curve)
            if isinstance(curve, Product | Varying):
                raise ValueError("a varying term holds no curve")
            return Varying(curve, varying.by, np.array(varying.indicator) if varying.indicator else None)
    raise ValueError("a term is of an unknown kind")


def _axis_message(axis: Axis) -> pb.Term.Axis:
    return pb.Term.Axis(
        column=axis.column,
        breaks=axis.breaks.tolist(),
        origins=axis.origins.tolist(),
        widths=axis.widths.tolist(),
        is_cyclic=axis.is_cyclic,
    )


def _read_axis(message: pb.Term.Axis) -> Axis:
    breaks, origins, widths = (np.array(part, float) for part in (message.breaks, message.origins, message.widths))
    return Axis(message.column, breaks, origins, widths, message.is_cyclic)


def response_message(response: Response) -> pb.Response:
    if isinstance(response, Multinomial):
        return pb.Response(multinomial=pb.Response.Multinomial(classes=response.classes))
    link = response.link
    if link.recorded is None:
        message = pb.Response()
        named = pb.Link.Value(f"LINK_{link.name.upper()}")
    else:
        message = pb.Response(recorded_link=_recorded_link_message(link.name, link.recorded))
        named = pb.LINK_UNSPECIFIED
    if isinstance(response, Regression):
        message.regression.CopyFrom(pb.Response.Regression(link=named, power=link.power))
    elif isinstance(response, Binary):
        message.binary.CopyFrom(pb.Response.Binary(link=named, classes=response.classes, threshold=response.threshold))
    else:
        ordinal = pb.Response.Ordinal(link=named, classes=response.classes, thresholds=response.thresholds)
        message.ordinal.CopyFrom(ordinal)
    return message


def _recorded_link_message(name: str, inverse: RecordedInverse) -> pb.RecordedLink:
    return pb.RecordedLink(
        name=name,
        mean=graph_message(inverse.mean_graph),
        tails=None if inverse.tails_graph is None else graph_message(inverse.tails_graph),
        lowest_eta=inverse.valid_etas[0],
        highest_eta=inverse.valid_etas[1],
        **inverse.traits._asdict(),
    )


def _read_response(message: pb.Response) -> Response:
    match message.WhichOneof("kind"):
        case "regression":
            return Regression(_read_link(message, message.regression.link, message.regression.power))
        case "binary":
            binary = message.binary
            return Binary(_read_link(message, binary.link), tuple(binary.classes), binary.threshold)
        case "multinomial":
            return Multinomial(tuple(message.multinomial.classes))
        case "ordinal":
            ordinal = message.ordinal
            return Ordinal(_read_link(message, ordinal.link), tuple(ordinal.classes), tuple(ordinal.thresholds))
    raise ValueError("the response is of an unknown kind")


def _read_link(response: pb.Response, named: "pb.Link.ValueType", power: float = 1.0) -> Link:
    if response.HasField("recorded_link"):
        if named != pb.LINK_UNSPECIFIED:
            raise ValueError("the link is set twice")
        return _read_recorded_link(response.recorded_link)
    if named == pb.LINK_UNSPECIFIED:
        raise ValueError("the link is not set")
    return Link(pb.Link.Name(named).removeprefix("LINK_").lower(), power)


def _read_recorded_link(message: pb.RecordedLink) -> Link:
    inverse = RecordedInverse(
        mean_graph=read_graph(message.mean),
        tails_graph=read_graph(message.tails) if message.HasField("tails") else None,
        valid_etas=(message.lowest_eta, message.highest_eta),
        stated_traits=LinkTraits(*(getattr(message, trait) for trait in LinkTraits._fields)),
    )
    return Link(message.name, recorded=inverse)
