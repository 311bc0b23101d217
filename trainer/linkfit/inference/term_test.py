"""The chi-square or F test of a term, or of several."""

import math
from typing import NamedTuple

from scipy import special


class TermTest(NamedTuple):
    df: float
    statistic: float
    p_value: float
    is_f: bool = False  # Otherwise the statistic is a chi-square.

    @staticmethod
    def of(chi_square: float, df: float, denominator_df: float) -> "TermTest":
        """`chi_square` has been divided by the dispersion. If that is known, `denominator_df` is infinite."""
        if not df > 0:
            return TermTest.undefined(df)
        if math.isinf(denominator_df):
            return TermTest(df, chi_square, float(special.chdtrc(df, chi_square)))
        f = chi_square / df
        return TermTest(df, f, float(special.fdtrc(df, denominator_df, f)), is_f=True)

    @staticmethod
    def undefined(df: float = math.nan) -> "TermTest":
        return TermTest(df, math.nan, math.nan)
