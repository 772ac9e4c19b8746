"""What one point of a tensor is, in terms of what is in memory."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

BOOL, FLOAT, DOUBLE = TYPES = ("int", "float", "double")


@dataclass(eq=False)
class Buffer:
    """An array of C. A constant has its `data`."""

    type: str
    size: int
    data: np.ndarray | None = None


class Place(NamedTuple):
    """buffer[offset + Σ stride × index], with a (dim, stride) for each loop that moves it."""

    buffer: Buffer
    offset: int
    strides: tuple[tuple[int, int], ...]


class Expression:
    """A load from a `Place`, a number, or a C template of `operands`. Equal ones are one object."""

    __slots__ = ("__weakref__", "form", "operands", "type")
    _known: ClassVar[WeakValueDictionary[Any, "Expression"]] = WeakValueDictionary()

    form: Place | float | str
    operands: tuple["Expression", ...]
    type: str

    def __new__(cls, type: str, form: Place | float | str, *operands: "Expression") -> "Expression":
        key = type, repr(form) if isinstance(form, float) else form, *map(id, operands)
        if (found := cls._known.get(key)) is None:
            found = cls._known[key] = super().__new__(cls)
            found.type, found.form, found.operands = type, form, operands
        return found

    def to(self, type: str) -> "Expression":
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
    with np.errstate(over="ignore"):
        rounded = {BOOL: np.bool_, FLOAT: np.float32, DOUBLE: np.float64}[type](value)
    return Expression(type, float(rounded))


def load(place: Place) -> Expression:
    return Expression(place.buffer.type, place)


def alike(*operands: Any) -> list[Expression]:
    """In the widest of their types. A plain number takes the others'."""
    type = max((x.type for x in operands if isinstance(x, Expression)), key=TYPES.index)
    return [x.to(type) if isinstance(x, Expression) else number(x, type) for x in operands]


def apply(template: str, *operands: Any, type: str | None = None) -> Expression:
    """In `template`, $ stands for the suffix of C's functions of that type."""
    first, *others = alike(*operands)
    return Expression(type or first.type, template.replace("$", suffix(first.type)), first, *others)


def choose(condition: Expression, yes: Any, no: Any) -> Any:
    if isinstance(yes, Complex) or isinstance(no, Complex):
        a, b = (x if isinstance(x, Complex) else Complex(x, 0) for x in (yes, no))
        return Complex(choose(condition, a.real, b.real), choose(condition, a.imag, b.imag))
    yes, no = alike(yes, no)
    if isinstance(condition.form, float):
        return yes if condition.form else no
    return Expression(yes.type, "{} ? {} : {}", condition.to(BOOL), yes, no)


def in_order(results: Iterable[Expression]) -> list[Expression]:
    """All that `results` need, each after its operands."""
    done: dict[Expression, None] = {}
    stack = list(results)[::-1]
    while stack:
        if missing := [x for x in stack[-1].operands if x not in done]:
            stack += missing[::-1]
        else:
            done[stack.pop()] = None
    return list(done)


def places(results: Iterable[Expression]) -> list[Place]:
    return [x.form for x in in_order(results) if isinstance(x.form, Place)]


def moved(result: Expression, move: Callable[[Place], Place]) -> Expression:
    """The same arithmetic on other places."""
    new: dict[Expression, Expression] = {}
    for x in in_order([result]):
        form = move(x.form) if isinstance(x.form, Place) else x.form
        new[x] = Expression(x.type, form, *(new[operand] for operand in x.operands))
    return new[result]


def suffix(type: str) -> str:
    return "f" * (type == FLOAT)


def literal(value: float, type: str) -> str:
    if type == BOOL:
        return str(int(value))
    if not math.isfinite(value):
        return f"({type})" + ("NAN" if math.isnan(value) else "-" * (value < 0) + "INFINITY")
    return str(np.float32(value)) + "f" if type == FLOAT else repr(float(value))


def _is_one(x: Any) -> bool:
    return (x.form if isinstance(x, Expression) else x) == 1


def _arithmetic(template: str, a: Any, b: Any) -> Any:
    return NotImplemented if isinstance(b, Complex) else apply(template, a, b)
