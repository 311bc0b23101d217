"""exp and log without branches or calls, so that a loop over them uses SIMD. The C library's prevent that.

Both are within three units in the last place of NumPy's, and treat 0, infinity and NaN as it does.
"""

import math

import numpy as np

from linkfit.jit import strict

_LN2_HIGH = math.ldexp(round(math.ldexp(math.log(2), 32)), -32)  # so short that its multiples are exact
_LN2_LOW = -4.2009150726810846e-11  # log(2) - _LN2_HIGH
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in a float's lowest bits
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_SERIES = tuple(1 / k for k in range(21, 0, -2))


@strict
def exp(x: float) -> float:
    """2^k exp(r), where x = k log(2) + r."""
    x = -746.0 if x < -746.0 else 710.0 if x > 710.0 else x
    rounded = x * (1 / math.log(2)) + _ROUNDER
    whole = rounded - _ROUNDER
    r = x - whole * _LN2_HIGH - whole * _LN2_LOW
    total = 0.0
    for coefficient in _EXP_SERIES:
        total = total * r + coefficient
    k = np.float64(rounded).view(np.int64) - _ROUNDER_BITS
    return total * _two_to(k >> 1) * _two_to(k - (k >> 1))  # 2^k itself may be out of range


@strict
def log(x: float) -> float:
    """k log(2) + 2 atanh((m - 1) / (m + 1)), where x = 2^k m and m is near 1."""
    is_tiny = x < 1e-300  # subnormal numbers have no exponent to read
    bits = np.float64(x * 2.0**64 if is_tiny else x).view(np.int64)
    k = (bits - _ROOT_HALF_BITS) >> 52
    m = np.int64(bits - (k << 52)).view(np.float64)
    s = (m - 1) / (m + 1)
    total = 0.0
    for coefficient in _ATANH_SERIES:
        total = total * (s * s) + coefficient
    whole = np.int64(k + _ROUNDER_BITS).view(np.float64) - (_ROUNDER + 64.0 * is_tiny)
    value = whole * _LN2_HIGH + (whole * _LN2_LOW + 2 * s * total)
    return float(value if 0 < x < math.inf else -math.inf if x == 0 else x if x > 0 else math.nan)


@strict
def log1p(x: float) -> float:
    """The second term restores what the sum rounds off."""
    total = 1 + x
    return log(total) + ((x - (total - 1)) / total if 0 < total < math.inf else 0.0)


@strict
def _two_to(k: np.int64) -> float:
    return float(np.int64((k + 1023) << 52).view(np.float64))
