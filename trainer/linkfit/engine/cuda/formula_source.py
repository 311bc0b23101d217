"""Writes the graph of a row's formulas as the source of one CUDA kernel.

The kernel adds the offset to eta, evaluates the graph, and multiplies each output by the row's weight.

Constants are arguments, and not part of the source. A search for theta or for a Tweedie power tries many values, and
would otherwise compile a kernel for each.
"""

import hashlib
from functools import cache
from importlib import resources
from typing import NamedTuple

from linkfit.engine.loss_graph import ETA, Y
from linkfit_scorer.errors import UnsupportedError
from linkfit_scorer.expressions.graph import Graph, Node
from linkfit_scorer.expressions.operations import Kind, Operation
from linkfit_scorer.expressions.targets import Target, rewritten_for

# A fused multiply-add rounds once where NumPy rounds twice, so a difference that is exactly 0 could turn negative.
OPTIONS = ("--std=c++17", "--fmad=false")

_MOST_CONSTANTS = 480  # A kernel's arguments must fit in 4 KB.

_EXPRESSIONS = {
    Operation.ADD: "{} + {}",
    Operation.SUBTRACT: "{} - {}",
    Operation.MULTIPLY: "{} * {}",
    Operation.DIVIDE: "{} / {}",
    Operation.MINIMUM: "minimum({}, {})",
    Operation.MAXIMUM: "maximum({}, {})",
    Operation.POWER: "pow({}, {})",
    Operation.NEGATIVE: "-{}",
    Operation.ABS: "fabs({})",
    Operation.SQRT: "sqrt({})",
    Operation.EXP: "exp({})",
    Operation.EXPM1: "expm1({})",
    Operation.LOG: "log({})",
    Operation.LOG1P: "log1p({})",
    Operation.FLOOR: "floor({})",
    Operation.SIN: "sin({})",
    Operation.COS: "cos({})",
    Operation.LESS: "{} < {}",
    Operation.LESS_EQUAL: "{} <= {}",
    Operation.EQUAL: "{} == {}",
    Operation.AND: "{} && {}",
    Operation.OR: "{} || {}",
    Operation.NOT: "!{}",
    Operation.WHERE: "{} ? {} : {}",
    Operation.INDICATOR: "{} ? 1.0 : 0.0",
}
_TARGET = Target("a CUDA kernel", _EXPRESSIONS.keys())

_KERNEL = """(FORMULA_PARAMETERS{constants}) {{
    eta += blockIdx.y * count * {predictors};
    results += blockIdx.y * count * {results};
    {before}
    EACH_ROW(i) {{
        const double weight = has_weights ? weights[i] : 1.0;
        {statements}
    }}
    {after}
}}
"""


class FormulaSource(NamedTuple):
    name: str  # of the kernel; it follows from the rest of the definition
    definition: str
    constants: tuple[float, ...]  # the kernel's last arguments
    results: int  # the values that it writes for each row and fit

    @property
    def code(self) -> str:
        return shared_source() + self.definition


@cache
def shared_source() -> str:
    return resources.files(__package__).joinpath("formulas.cu").read_text()


def formula_source(graph: Graph, predictors: int, sums_first: bool = False) -> FormulaSource | None:
    """Return the kernel of a graph from `engine/loss_graph.py`, or None if CUDA cannot hold it.

    If `sums_first`, the first output is added up over the rows into `totals`, and only the others are written.
    """
    try:
        graph = rewritten_for(_TARGET, graph)
    except UnsupportedError:
        return None
    body = _Body()
    outputs = graph.translate({key: body.read(key) for key in graph.input_keys}, body.compute)
    if len(body.constants) > _MOST_CONSTANTS:
        return None
    written = outputs[1:] if sums_first else outputs
    statements = body.statements + [f"results[{k} * count + i] = weight * {name};" for k, name in enumerate(written)]
    if sums_first:
        statements.append(f"sum += weight * {outputs[0]};")
    kernel = _KERNEL.format(
        constants="".join(f", double {name}" for name in body.constants.values()),
        predictors=predictors,
        results=len(written),
        before="double sum = 0.0;" if sums_first else "",
        statements="\n        ".join(statements),
        after="add_block_sum(sum, totals + blockIdx.y);" if sums_first else "",
    )
    name = f"formula_{hashlib.sha256(kernel.encode()).hexdigest()[:16]}"
    constants = tuple(map(float.fromhex, body.constants))
    return FormulaSource(name, f'extern "C" __global__ void {name}{kernel}', constants, len(written))


class _Body:
    """The statements for one row. Each method returns the name of the variable that holds its value."""

    def __init__(self) -> None:
        self.statements: list[str] = []
        self.constants: dict[str, str] = {}  # The keys are hexadecimal, which tells 0 from -0 and makes NaNs equal.

    def read(self, key: int) -> str:
        if key == Y:
            return self._declare("double", "y[i]")
        eta = f"eta[{key - ETA} * count + i]"
        return self._declare("double", f"has_offset ? {eta} + offset[i] : {eta}")

    def compute(self, node: Node, operands: list[str]) -> str:
        if node.operation is Operation.CONSTANT:
            return self.constants.setdefault(node.attribute.hex(), f"c{len(self.constants)}")
        is_condition = node.operation.signature.result is Kind.CONDITION
        return self._declare("bool" if is_condition else "double", _EXPRESSIONS[node.operation].format(*operands))

    def _declare(self, type_name: str, expression: str) -> str:
        name = f"v{len(self.statements)}"
        self.statements.append(f"const {type_name} {name} = {expression};")
        return name
