import random

import pytest

from tests.fuzz.targets import TARGETS


def mutated(data, generator):
    data = bytearray(data)
    for _ in range(generator.randint(1, 3)):
        at = generator.randrange(len(data) + 1)
        other = generator.randrange(len(data) + 1)
        replacement = generator.choice(
            [
                generator.randbytes(1),
                generator.randbytes(1),
                b"",
                data[other : other + 9],
                bytes([generator.choice(b'\0\n",;:0[{')]),
            ]
        )
        data[at : at + 1] = replacement
    return bytes(data)


@pytest.mark.parametrize("name", TARGETS)
def test_mutated_input_raises_only_linkfit_errors(name):
    target, make_seeds = TARGETS[name]
    generator = random.Random(0)
    failures = {}
    seeds = make_seeds()
    for data in (mutated(generator.choice(seeds), generator) for _ in range(1500)):
        try:
            target(data)
        except Exception as error:
            failures[repr(error)[:99]] = data[:300]
    assert not failures
