"""Formulas for one point of a tensor, in terms of what is in memory.

Python's arithmetic on an `Expression` builds a larger one, so `a * b + 1` here records that formula
for C. A complex number is a `Complex` pair of them: the C has real numbers only.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

BOOL, FLOAT, DOUBLE = "int", "float", "double"
TYPES = (BOOL, FLOAT, DOUBLE)  # from the narrowest to the widest
INDEX = "int32_t"  # of a sparse matrix's indices, on which there is no arithmetic
NUMPY_TYPES = {BOOL: np.intc, FLOAT: np.float32, DOUBLE: np.float64, INDEX: np.int32}


@dataclass(eq=False)
class Buffer:
    """A flat array in C: an argument, a temporary or, if it has `data`, a table of constants.

    Where the channels of each cell are known to lie together, `cell_size` is their number.
    """

    type: str
    size: int
    data: np.ndarray | None = None
    cell_size: int | None = None


class Place(NamedTuple):
    """The element buffer[offset + Σ stride × counter], within a nest of loops.

    `strides` has (dim, stride) for each loop that moves the element.
    """

    buffer: Buffer
    offset: int
    strides: tuple[tuple[int, int], ...]

    def bounds(self, loops: Iterable[tuple[int, int]]) -> tuple[int, int]:
        """The lowest and the highest index that it takes, in loops of (dim, size)."""
        sizes = dict(loops)
        moves = [stride * (sizes[dim] - 1) for dim, stride in self.strides]
        lowest = self.offset + sum(move for move in moves if move < 0)
        highest = self.offset + sum(move for move in moves if move > 0)
        return lowest, highest


class Expression:
    """A formula for one real number or truth value.

    Equal expressions are the same object. A kernel therefore computes a common subexpression once,
    and values can be compared by identity.

    Attributes:
        form: A `Place` to load from, a number, or C with a {} for each operand.
        operands: The expressions that go into that C.
        type: The C type of the result.
    """

    __slots__ = ("__weakref__", "form", "operands", "type")
    _interned: ClassVar[WeakValueDictionary[Any, "Expression"]] = WeakValueDictionary()

    form: Place | float | str
    operands: tuple["Expression", ...]
    type: str

    def __new__(cls, type: str, form: Place | float | str, *operands: "Expression") -> "Expression":
        # A number goes by its text, so that 0.0 differs from -0.0, and NaN equals itself.
        key = type, repr(form) if isinstance(form, float) else form, *map(id, operands)
        expression = cls._interned.get(key)
        if expression is None:
            expression = cls._interned[key] = super().__new__(cls)
            expression.type, expression.form, expression.operands = type, form, operands
        return expression

    def to(self, type: str) -> "Expression":
        """This expression converted to another C type."""
        if type == self.type:
            return self
        if isinstance(self.form, float):
            return number(self.form, type)
        return Expression(type, "{} != 0" if type == BOOL else f"({type}){{}}", self)

    def __add__(self, other: Any) -> Any:
        return _arithmetic("{} + {}", self, other)

    def __radd__(self, other: Any) -> Any:
        return _arithmetic("{} + {}", other, self)

    def __sub__(self, other: Any) -> Any:
        return _arithmetic("{} - {}", self, other)

    def __rsub__(self, other: Any) -> Any:
        return _arithmetic("{} - {}", other, self)

    def __mul__(self, other: Any) -> Any:
        return self if _is_one(other) and self.type != BOOL else _arithmetic("{} * {}", self, other)

    def __rmul__(self, other: Any) -> Any:
        return self * other

    def __truediv__(self, other: Any) -> Any:
        return self if _is_one(other) else _arithmetic("{} / {}", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return _arithmetic("{} / {}", other, self)

    def __neg__(self) -> "Expression":
        return Expression(self.type, "-{}", self)


@dataclass(frozen=True)
class Complex:
    """A complex number whose parts are expressions or plain numbers."""

    real: Any
    imag: Any

    def __add__(self, other: Any) -> "Complex":
        if isinstance(other, Complex):
            return Complex(self.real + other.real, self.imag + other.imag)
        return Complex(self.real + other, self.imag)

    def __mul__(self, other: Any) -> "Complex":
        if not isinstance(other, Complex):
            return Complex(self.real * other, self.imag * other)
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Complex(a * c - b * d, a * d + b * c)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __sub__(self, other: Any) -> "Complex":
        return self + -other

    def __rsub__(self, other: Any) -> "Complex":
        return -self + other

    def __truediv__(self, other: Any) -> "Complex":
        if isinstance(other, Complex):
            return self * (1 / other)
        return Complex(self.real / other, self.imag / other)

    def __rtruediv__(self, other: Any) -> "Complex":
        return Complex(self.real, -self.imag) * other / self.square_modulus

    @property
    def square_modulus(self) -> Expression:
        return self.real * self.real + self.imag * self.imag


def number(value: float, type: str) -> Expression:
    """A constant, rounded as that C type would round it."""
    with np.errstate(over="ignore"):
        rounded = {BOOL: np.bool_, FLOAT: np.float32, DOUBLE: np.float64}[type](value)
    return Expression(type, float(rounded))


def load(place: Place) -> Expression:
    return Expression(place.buffer.type, place)


def _promoted(*operands: Any) -> list[Expression]:
    """The operands in the widest type among the expressions, which plain numbers take too."""
    type = max((x.type for x in operands if isinstance(x, Expression)), key=TYPES.index)
    return [x.to(type) if isinstance(x, Expression) else number(x, type) for x in operands]


def apply(template: str, *operands: Any, type: str | None = None) -> Expression:
    """The expression that puts `operands` into a template of C, such as "sqrt$({})".

    $ stands for the f that ends the names of C's functions of floats. The result has the operands'
    widest type, unless `type` names another.
    """
    first, *others = _promoted(*operands)
    suffix = "f" if first.type == FLOAT else ""
    return Expression(type or first.type, template.replace("$", suffix), first, *others)


def choose(condition: Expression, yes: Any, no: Any) -> Any:
    """`yes` where the condition holds and else `no`, either of which may be complex."""
    if isinstance(yes, Complex) or isinstance(no, Complex):
        a, b = (x if isinstance(x, Complex) else Complex(x, 0) for x in (yes, no))
        return Complex(choose(condition, a.real, b.real), choose(condition, a.imag, b.imag))
    yes, no = _promoted(yes, no)
    if isinstance(condition.form, float):
        return yes if condition.form else no
    return Expression(yes.type, "{} ? {} : {}", condition.to(BOOL), yes, no)


def in_order(results: Iterable[Expression]) -> list[Expression]:
    """`results` and all the expressions within them, each after its operands.

    The walk keeps its own stack, since a formula may be deeper than Python lets calls nest.
    """
    done: dict[Expression, None] = {}
    stack = list(results)[::-1]
    while stack:
        missing = [x for x in stack[-1].operands if x not in done]
        if missing:
            stack += missing[::-1]
        else:
            done[stack.pop()] = None
    return list(done)


def places(results: Iterable[Expression]) -> list[Place]:
    """The places from which `results` load."""
    return [x.form for x in in_order(results) if isinstance(x.form, Place)]


def relocated(result: Expression, move: Callable[[Place], Place]) -> Expression:
    """The same arithmetic as `result`, with each load from `move(place)` instead."""
    new: dict[Expression, Expression] = {}
    for x in in_order([result]):
        form = move(x.form) if isinstance(x.form, Place) else x.form
        new[x] = Expression(x.type, form, *(new[operand] for operand in x.operands))
    return new[result]


def literal(value: float, type: str) -> str:
    """A number as C source, with enough digits to be read back exactly."""
    if type == BOOL:
        return str(int(value))
    if math.isnan(value):
        return f"({type})NAN"
    if math.isinf(value):
        return f"({type})INFINITY" if value > 0 else f"({type})-INFINITY"
    return str(np.float32(value)) + "f" if type == FLOAT else repr(float(value))


def _is_one(x: Any) -> bool:
    return (x.form if isinstance(x, Expression) else x) == 1


def _arithmetic(template: str, a: Any, b: Any) -> Any:
    """A binary operation on real numbers. With a complex one, Python turns to `Complex`."""
    return NotImplemented if isinstance(b, Complex) else apply(template, a, b)
