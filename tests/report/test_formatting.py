import math

import pytest
from rich.cells import cell_len

from linkfit.report.formatting import Unlike, cells, text_table


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([3.17347, -0.205988, math.nan], ["3.1735", "-0.2060", ""]),
        ([12.5, 0.0123456], ["12.5000", "0.0123"]),
        ([1, 299, 1_200_000], ["1", "299", "1,200,000"]),
        ([1386253.26, 1386240.71], ["1,386,253.3", "1,386,240.7"]),
        ([0.2, 0.75], ["0.20", "0.75"]),
        ([2500.123, 1.5e-7], ["2500.1      ", "1.500e-07"]),
        (Unlike([500, 0.0728114]), ["500       ", "0.072811"]),
    ],
)
def test_a_column_has_sensible_digits_and_its_points_in_line(values, expected):
    assert cells(values) == expected


def test_wide_characters_do_not_shift_a_column():
    lines = text_table({"level": ["東京", "Zu\u0308rich"], "estimate": [1.5, -10.25]}).splitlines()
    assert len(set(map(cell_len, lines))) == 1
