"""Runs a program of `engine/cpu/program.py`, a few rows at a time."""

import numpy as np

from linkfit.arrays import Array
from linkfit.engine.cpu.kernels import elementary
from linkfit.engine.cpu.program import Opcode, RegisterProgram
from linkfit.engine.loss_graph import ETA, Y
from linkfit.jit import kernel

REGISTER_ROWS = 128  # that go through a program together, so that its registers stay in the first cache


def results_of(program: RegisterProgram, y: Array, eta: Array) -> Array:
    """From eta (predictors, rows) to the program's (results, rows)."""
    out = np.empty((len(program.results), len(y)))
    _fill_results(program, read_only(y), read_only(eta), out)
    return out


def read_only(column: Array | None) -> Array:
    """Numba would compile once more for each mix of columns that can and cannot be written."""
    view = np.ascontiguousarray(np.zeros(0) if column is None else column).view()
    view.flags.writeable = False
    return view


@kernel
def new_registers(constants: Array) -> Array:
    """They start on a line of the cache, so that no load straddles two."""
    space = np.empty(len(constants) * REGISTER_ROWS + 8)
    first = -np.int64(space.ctypes.data) % 64 // 8
    registers = space[first : first + len(constants) * REGISTER_ROWS].reshape(len(constants), REGISTER_ROWS)
    for k in range(len(constants)):
        for i in range(REGISTER_ROWS):
            registers[k, i] = constants[k]
    return registers


@kernel
def _fill_results(program: RegisterProgram, y: Array, eta: Array, out: Array) -> None:
    constants, steps_of_y, steps_of_eta, results = program
    registers = new_registers(constants)
    for top in range(0, len(y), REGISTER_ROWS):
        height = np.uint64(min(REGISTER_ROWS, len(y) - top))
        first = np.uint64(top)
        for i in range(height):
            registers[Y, i] = y[first + i]
        for k in range(len(eta)):
            for i in range(height):
                registers[ETA + k, i] = eta[k, first + i]
        run_steps(steps_of_y, registers)
        run_steps(steps_of_eta, registers)
        for k in range(len(results)):
            register = results[k]
            for i in range(height):
                out[k, first + i] = registers[register, i]


@kernel
def run_steps(steps: Array, r: Array) -> None:
    """Run the steps on the registers r."""
    for step in range(len(steps)):
        opcode = steps[step, 0]
        to = steps[step, 1]
        a = steps[step, 2]
        b = steps[step, 3]
        if opcode == Opcode.ADD.value:
            for i in range(REGISTER_ROWS):
                r[to, i] = r[a, i] + r[b, i]
        elif opcode == Opcode.SUBTRACT.value:
            for i in range(REGISTER_ROWS):
                r[to, i] = r[a, i] - r[b, i]
        elif opcode == Opcode.MULTIPLY.value:
            for i in range(REGISTER_ROWS):
                r[to, i] = r[a, i] * r[b, i]
        elif opcode == Opcode.DIVIDE.value:
            for i in range(REGISTER_ROWS):
                r[to, i] = r[a, i] / r[b, i]
        elif opcode == Opcode.MINIMUM.value:
            for i in range(REGISTER_ROWS):
                r[to, i] = np.minimum(r[a, i], r[b, i])
        elif opcode == Opcode.MAXIMUM.value:
            for i in range(REGISTER_ROWS):
                r[to, i] = np.maximum(r[a, i], r[b, i])
        elif opcode == Opcode.EXP.value:
            for i in range(REGISTER_ROWS):
                r[to, i] = elementary.exp(r[a, i])
        elif opcode == Opcode.LOG.value:
            for i in range(REGISTER_ROWS):
                r[to, i] = elementary.log(r[a, i])
        elif opcode == Opcode.LOG1P.value:
            for i in range(REGISTER_ROWS):
                r[to, i] = elementary.log1p(r[a, i])
        elif opcode == Opcode.SQRT.value:
            for i in range(REGISTER_ROWS):
                r[to, i] = np.sqrt(r[a, i])
        elif opcode == Opcode.ABS.value:
            for i in range(REGISTER_ROWS):
                r[to, i] = abs(r[a, i])
        elif opcode == Opcode.EQUAL.value:
            for i in range(REGISTER_ROWS):
                r[to, i] = r[a, i] == r[b, i]
        elif opcode == Opcode.LESS.value:
            for i in range(REGISTER_ROWS):
                r[to, i] = r[a, i] < r[b, i]
        elif opcode == Opcode.LESS_EQUAL.value:
            for i in range(REGISTER_ROWS):
                r[to, i] = r[a, i] <= r[b, i]
        elif opcode == Opcode.WHERE.value:
            c = steps[step, 4]
            for i in range(REGISTER_ROWS):
                chosen = r[b, i]
                otherwise = r[c, i]
                r[to, i] = chosen if r[a, i] else otherwise
        else:
            raise NotImplementedError("the kernel has no loop for an opcode")
