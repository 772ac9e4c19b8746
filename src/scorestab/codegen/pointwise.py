"""PyTorch's pointwise operations, each as a formula for one point.

A function here takes an `Expression` or a `Complex` for each tensor or number, under PyTorch's own
names for its arguments. `operations.pointwise` applies it to whole tensors.
"""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from scorestab.codegen.expressions import BOOL, FLOAT, Complex, Expression, apply, choose, number

_LARGEST_FLOAT, _LARGEST_DOUBLE = 3.4028234663852886e38, 1.7976931348623157e308
_LARGEST_TO_SQUARE = 1e18  # its square is still a finite float
# Whole powers up to this one are multiplied out, since a call of pow is not vectorised.
_HIGHEST_POWER_BY_PRODUCTS = 8


def _comparison(template: str) -> Callable[..., Expression]:
    return partial(apply, template, type=BOOL)


def _logic(template: str) -> Callable[..., Expression]:
    return lambda *operands: apply(template, *(x.to(BOOL) for x in operands))


def _of_libm(name: str, operands: int = 1) -> Callable[..., Expression]:
    """The operation that calls a function of C's math library, or of prelude.c if it has an @."""
    blanks = ", ".join("{}" for _ in range(operands))
    return partial(apply, f"{name}$({blanks})")


less, at_most, equal = _comparison("{} < {}"), _comparison("{} <= {}"), _comparison("{} == {}")
both, either, negated = _logic("{} & {}"), _logic("{} | {}"), _logic("!{}")
_sqrt, _sin, _cos, _fabs = (_of_libm(name) for name in ("sqrt", "sin", "cos", "fabs"))
_log_of_sum = _of_libm("@log_of_sum", 2)


def _is_nan(x: Any) -> Expression:
    if isinstance(x, Complex):
        return either(_is_nan(x.real), _is_nan(x.imag))
    return apply("isnan({}) != 0", x, type=BOOL)


def maximum(a: Expression, b: Any) -> Expression:
    """The larger of two numbers, or NaN if either is NaN, as in PyTorch."""
    return either(a, b) if a.type == BOOL else _unless_nan(choose(less(b, a), a, b), a)


def minimum(a: Expression, b: Any) -> Expression:
    """The smaller of two numbers, or NaN if either is NaN, as in PyTorch."""
    return both(a, b) if a.type == BOOL else _unless_nan(choose(less(a, b), a, b), a)


def _unless_nan(result: Expression, x: Expression) -> Expression:
    return choose(_is_nan(x), x, result)


def _clamp(x: Expression, min: Any = None, max: Any = None) -> Expression:
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


def _abs(x: Any) -> Expression:
    return _sqrt(x.square_modulus) if isinstance(x, Complex) else _fabs(x)


def _exp(x: Any) -> Any:
    if isinstance(x, Complex):
        return Complex(_cos(x.imag), _sin(x.imag)) * _exp(x.real)
    return apply("@exp$({})", x)


def _log1p(x: Expression) -> Expression:
    return _log_of_sum(x, 1 + x)


def _asinh(x: Expression) -> Expression:
    """log(|x| + √(1 + x²)) with the sign of x, in a form that stays accurate near 0."""
    size = minimum(_fabs(x), _LARGEST_TO_SQUARE)
    return apply("copysign$({}, {})", _log1p(size + size * size / (1 + _sqrt(1 + size * size))), x)


def _power(x: Any, exponent: Any) -> Any:
    n = exponent.form
    if isinstance(n, float) and n == int(n) and abs(n) <= _HIGHEST_POWER_BY_PRODUCTS:
        product = reduce(operator.mul, [x] * int(abs(n))) if n else x * 0 + 1
        return product if n >= 0 else 1 / product
    return _sqrt(x) if n == 0.5 else apply("pow$({}, {})", x, exponent)


def _sign(x: Any) -> Any:
    if isinstance(x, Complex):
        return choose(equal(_abs(x), 0), x, x / _abs(x))
    return less(0, x).to(x.type) - less(x, 0).to(x.type)


def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> Any:
    return _of_libm(rounding_mode)(a / b) if rounding_mode else a / b


def _nan_to_num(x: Expression, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Any:
    largest = _LARGEST_FLOAT if x.type == FLOAT else _LARGEST_DOUBLE
    y = choose(equal(x, math.inf), largest if posinf is None else posinf, x)
    y = choose(equal(x, -math.inf), -largest if neginf is None else neginf, y)
    return choose(_is_nan(x), 0 if nan is None else nan, y)


POINTWISE: dict[str, Callable[..., Any]] = {
    **{name: _of_libm(name) for name in ("tan", "tanh", "sinh", "cosh", "atan", "erf", "expm1")},
    **{name: _of_libm(name) for name in ("sin", "cos", "sqrt", "ceil", "floor", "trunc")},
    **{name: _of_libm(name, 2) for name in ("atan2", "hypot", "copysign", "fmod")},
    **dict.fromkeys(("clone", "_to_copy"), lambda x, **_: x),
    **dict.fromkeys(("logical_and", "bitwise_and"), both),
    **dict.fromkeys(("logical_or", "bitwise_or"), either),
    **dict.fromkeys(("logical_not", "bitwise_not"), negated),
    **dict.fromkeys(("sign", "sgn"), _sign),
    **dict.fromkeys(("copy", "fill"), lambda _, source, *__: source),
    "zero": lambda _: number(0, BOOL),
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": operator.mul,
    "div": _divide,
    "neg": operator.neg,
    "reciprocal": lambda x: 1 / x,
    "addcmul": lambda x, a, b, value=1: x + a * b * value,
    "addcdiv": lambda x, a, b, value=1: x + a / b * value,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "pow": _power,
    "rsqrt": lambda x: 1 / _sqrt(x),
    "abs": _abs,
    "exp": _exp,
    "log": lambda x: _log_of_sum(x - 1, x),
    "log1p": _log1p,
    "asinh": _asinh,
    "round": _of_libm("nearbyint"),
    "sigmoid": lambda x: 1 / (1 + _exp(-x)),
    "silu": _of_libm("@silu"),
    "tanh_backward": lambda gradient, y: gradient * (1 - y * y),
    "sigmoid_backward": lambda gradient, y: gradient * y * (1 - y),
    "relu": lambda x: maximum(x, 0),
    "maximum": maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "nan_to_num": _nan_to_num,
    "where": choose,
    "masked_fill": lambda x, mask, value: choose(mask, value, x),
    "lt": less,
    "le": at_most,
    "gt": lambda a, b: less(b, a),
    "ge": lambda a, b: at_most(b, a),
    "eq": equal,
    "ne": lambda a, b: negated(equal(a, b)),
    "isnan": _is_nan,
    "isinf": lambda x: equal(_abs(x), math.inf),
    "complex": Complex,
    "polar": lambda size, angle: Complex(_cos(angle), _sin(angle)) * size,
    "angle": lambda x: apply("atan2$({}, {})", x.imag, x.real),
    "conj_physical": lambda x: Complex(x.real, -x.imag),
}
"""The formula for each pointwise operation, by its name in PyTorch's dispatcher."""
