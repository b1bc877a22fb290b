"""Complex numbers in lanes. An array holds sixteen real parts, and then sixteen imaginary ones."""

from dataclasses import dataclass

from streamfe.engine.lanes import LANES, Floats, Lanes, fma, load, store
from streamfe.engine.structs import kernel


@kernel
def get(array: Floats, index: int) -> tuple[Lanes, Lanes]:
    return load(array, 2 * LANES * index), load(array, 2 * LANES * index + LANES)


@kernel
def put(array: Floats, index: int, re: Lanes, im: Lanes) -> None:
    store(array, 2 * LANES * index, re)
    store(array, 2 * LANES * index + LANES, im)


@kernel
def row(i: int) -> int:
    """Where row i of a lower triangle starts."""
    return i * (i + 1) >> 1


@dataclass(frozen=True)
class Complex:
    """Sixteen complex numbers, so that `@unrolled` code reads like its equations."""

    re: Lanes
    im: Lanes

    @classmethod
    def at(cls, array: Floats, index: int = 0) -> "Complex":
        return cls(*get(array, index))

    def store(self, array: Floats, index: int = 0) -> None:
        put(array, index, self.re, self.im)

    @property
    def conjugate(self) -> "Complex":
        return Complex(self.re, -self.im)

    @property
    def power(self) -> Lanes:
        return fma(self.re, self.re, self.im * self.im)

    def scaled(self, factor: Lanes) -> "Complex":
        return Complex(self.re * factor, self.im * factor)

    def plus_product(self, a: "Complex", b: "Complex") -> "Complex":
        re, im = fma(a.re, b.re, self.re), fma(a.re, b.im, self.im)
        return Complex(fma(-a.im, b.im, re), fma(a.im, b.re, im))

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.re - other.re, self.im - other.im)

    def __mul__(self, other: "Complex") -> "Complex":
        re, im = self.re * other.re, self.re * other.im
        return Complex(fma(-self.im, other.im, re), fma(self.im, other.re, im))
