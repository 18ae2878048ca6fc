"""Checks of scalar arguments, with errors that quote the bad value."""

import math
import numbers
from collections.abc import Collection

from gpuoph._base.errors import InputError, InputTypeError


def integer(name: str, value: object, low: int, high: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, int | numbers.Integral):
        raise InputTypeError(f"{name} must be an integer, got {value!r}")
    number = int(value)
    if number < low or (high is not None and number > high):
        bounds = f"at least {low}" if high is None else f"between {low} and {high}"
        raise InputError(f"{name} must be {bounds}, got {number}")
    return number


def real(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, float | numbers.Real):
        raise InputTypeError(f"{name} must be a number, got {value!r}")
    return float(value)


def positive(name: str, value: object) -> float:
    if not 0 < (number := real(name, value)) < math.inf:
        raise InputError(f"{name} must be above 0 and finite, got {value!r}")
    return number


def fraction(name: str, value: object, *, allow_zero: bool = False, allow_one: bool = True) -> float:
    number = real(name, value)
    if not (0 < number < 1 or (allow_zero and number == 0) or (allow_one and number == 1)):
        lower, upper = "at least" if allow_zero else "above", "at most" if allow_one else "below"
        raise InputError(f"{name} must be {lower} 0 and {upper} 1, got {value!r}")
    return number


def choice(name: str, value: object, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value
