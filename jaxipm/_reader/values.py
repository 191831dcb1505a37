"""What the reader knows of each array in a jaxpr, and the arithmetic of those that vary."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxipm._reader.forms import Form, Unreadable, require_room
from jaxipm._reader.graph import Graph, Op

_serial = itertools.count()


@dataclasses.dataclass(frozen=True)
class View:
    """A real array whose entries are rows of a form. Moving entries changes only `index`."""

    form: Form
    index: np.ndarray
    varies: bool = True

    @classmethod
    def of(cls, form: Form, shape: tuple, varies: bool = True) -> "View":
        return cls(form, np.arange(len(form)).reshape(shape), varies)

    @property
    def shape(self) -> tuple:
        return self.index.shape

    def at(self, index: Any) -> "View":
        return View(self.form, np.asarray(index), self.varies)

    def rows(self, shape: tuple | None = None) -> Form:
        require_room(math.prod(shape or self.shape))
        return self.form.take(self.index if shape is None else np.broadcast_to(self.index, shape))


@dataclasses.dataclass(frozen=True)
class Complex:
    real: View
    imag: View


@dataclasses.dataclass(eq=False)
class Constant:
    """An array that does not depend on the variable: result `which` of `make(*operands)`.

    Without `make` it is the function's input number `which`.
    """

    shape: tuple
    make: Callable | None
    operands: Sequence["Constant"] = ()
    which: int = 0
    # Its value, if the program and the integer inputs listed in `origins` decide it.
    known: Any = None
    origins: frozenset[int] = frozenset()
    view: View | Complex | None = None
    is_complex: bool = False
    # Whether its zeros leave entries out, even infinite ones, rather than multiply them.
    masks: bool = False
    # The equation that `make` applies, if it is one.
    equation: Any = None
    serial: int = dataclasses.field(default_factory=lambda: next(_serial))

    def derived(self, fn: Callable, is_complex: bool = False) -> "Constant":
        return Constant(self.shape, lambda a: [fn(a)], [self], is_complex=is_complex)


class Algebra:
    """Operations on views, which add columns to the graph where they are not linear."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.tape = graph, graph.tape

    def view(self, value: Any) -> Any:
        """A `View`, or for a complex array a `Complex`."""
        if not isinstance(value, Constant):
            return value
        if value.view is not None:
            return value.view
        require_room(size := math.prod(value.shape))
        if value.known is not None and not value.origins:
            parts = (np.real(value.known), np.imag(value.known))[: 1 + value.is_complex]
            views = [View.of(Form.of_numbers(part), value.shape, False) for part in parts]
        elif value.is_complex:
            views = [self.view(value.derived(fn)) for fn in (lambda a: a.real, lambda a: a.imag)]
            if (support := self.support(value)) is not None:
                views = [View.of(v.form.only(support.ravel()), v.shape, False) for v in views]
        else:
            form = self.tape.add_source(value, size)
            if (support := self.support(value)) is not None:
                form = form.only(support.ravel())
            views = [View.of(form, value.shape, False)]
        value.view = Complex(*views) if value.is_complex else views[0]
        return value.view

    def support(self, value: Constant) -> np.ndarray | None:
        """The entries that may be nonzero, or None for all."""
        return None

    def number(self, number: float, shape: tuple = ()) -> View:
        return View(Form.of_numbers(number), np.broadcast_to(0, shape), False)

    def add(self, a: View, b: View, sign: float = 1.0) -> View:
        shape = np.broadcast_shapes(a.shape, b.shape)
        return View.of(a.rows(shape) + b.rows(shape).times(sign), shape, a.varies or b.varies)

    def times(self, a: View, factor: float) -> View:
        return View.of(a.rows().times(factor), a.shape, a.varies)

    def multiply(self, a: View, b: View) -> View:
        shape = np.broadcast_shapes(a.shape, b.shape)
        if a.varies and b.varies:
            left, right = (self.graph.pruned(v.rows(shape)) for v in (a, b))
            if left.has_entries_of(right) and left.factors.all():
                ratios, each = np.ones(len(left)), right.factors / left.factors
                ratios[left.rows] = each
                if np.array_equal(ratios[left.rows], each):
                    return View.of(self.power(View.of(left, shape), 2).rows().times(ratios), shape)
            return self.apply("mul", a, b)
        a, b = (b, a) if b.varies else (a, b)
        scales = self._merged(b).rows(shape)
        refs, factors = np.zeros(len(scales), int), np.zeros(len(scales))
        refs[scales.counts > 0], factors[scales.counts > 0] = scales.refs, scales.factors
        index = np.broadcast_to((a := self._merged(a) if refs.any() else a).index, shape).ravel()
        if not factors.all():
            index = np.where((factors != 0) | self._nonlinear(a.form)[index], index, -1)
        return View.of(self.tape.scaled(a.form.take(index), refs, factors), shape, a.varies)

    def can_be_masked(self, a: View) -> bool:
        """Whether a zero coefficient would leave no trace of an entry."""
        rows = a.rows()
        return bool(np.isfinite(rows.factors).all()) and not self._nonlinear(rows).any()

    def masked(self, a: View, mask: Constant) -> View:
        return self.multiply(a, self.view(mask))

    def _nonlinear(self, form: Form) -> np.ndarray:
        return form.any(form.columns > self.graph.size)

    def _merged(self, a: View) -> View:
        if a.index.size < len(a.form):
            a = View.of(a.rows(), a.shape, a.varies)
        return View(self.tape.merged(a.form), a.index, a.varies)

    def sum(self, a: View, axes: Sequence[int]) -> View:
        index = np.moveaxis(a.index, axes, range(-len(axes), 0))
        shape = index.shape[: index.ndim - len(axes)]
        into = np.repeat(np.arange(size := math.prod(shape)), index.size // max(size, 1))
        form = a.at(index).rows().summed(into, size)
        return View.of(form, shape, a.varies)

    def contract(self, a: View, b: View, numbers: tuple) -> View:
        """`dot_general`."""

        def arranged(v: View, summed: tuple, batch: tuple, free_axis: int) -> tuple:
            free = [d for d in range(len(v.shape)) if d not in (*summed, *batch)]
            shapes = [[v.shape[d] for d in group] for group in (batch, free, summed)]
            index = v.index.transpose(*batch, *free, *summed).reshape([*map(math.prod, shapes)])
            return v.at(np.expand_dims(index, free_axis)), *shapes[:2]

        left, batch, rows = arranged(a, numbers[0][0], numbers[1][0], 2)
        right, _, columns = arranged(b, numbers[0][1], numbers[1][1], 1)
        total = self.sum(self.multiply(left, right), [3])
        return total.at(total.index.reshape([*batch, *rows, *columns]))

    def apply(self, name: str, *arguments: View, parameters: tuple = ()) -> View:
        """An elementwise operation."""
        shape = np.broadcast_shapes(*(a.shape for a in arguments))
        fixed = tuple(i for i, a in enumerate(arguments) if not a.varies)
        stacked = Form.stack([a.rows(shape) for a in arguments])
        inputs = stacked.take(np.arange(len(stacked)).reshape(len(arguments), -1).T)
        return View.of(self.graph.add(Op(name, len(arguments), parameters, fixed), inputs), shape)

    def reduce(
        self, name: str, a: View, axes: Sequence[int], outputs: int = 1, parameters: tuple = ()
    ) -> View:
        """An operation on all the entries along these axes. Its outputs are along a last axis."""
        index = np.moveaxis(a.index, axes, range(-len(axes), 0))
        shape = index.shape[: index.ndim - len(axes)]
        if not index.size:
            raise Unreadable(f"it applies {name} to an empty array")
        op = Op(name, index.size // math.prod(shape), parameters)
        return View.of(self.graph.add(op, a.at(index).rows(), outputs), (*shape, outputs))

    def power(self, a: View, p: float) -> View:
        if p == 1:
            return a
        if p == 0.5:
            return self.apply("sqrt", a)
        if p != 2:
            return self.apply("power", a, parameters=(int(p) if p == int(p) else p,))
        op, inner = self.graph.sole_operation(rows := a.rows()) or (Op(""), rows)
        if op.name == "abs":
            return self.power(View.of(inner.times(rows.factors), a.shape), 2)
        # The square of a norm. Any other root limits the domain.
        squares = self.graph.is_op(inner.columns, "square") | (inner.columns == 0)
        if op.name == "sqrt" and np.all(squares & (inner.refs == 0) & (inner.factors >= 0)):
            return View.of(inner.times(rows.factors**2), a.shape)
        return self.apply("square", a)

    def log(self, a: View) -> View:
        """Takes out roots and reciprocals, which leave the domain as it is."""
        op, inner = self.graph.sole_operation(rows := a.rows()) or (Op(""), rows)
        exponent = {"sqrt": 0.5, "power": next(iter(op.parameters), 0)}.get(op.name, 0)
        if op.name in ("square", "abs") and np.all(inner.counts == 1) and not inner.refs.any():
            # The diagonal of a Cholesky factor is positive.
            if np.all(self.graph.is_op(inner.columns, "cholesky") & (inner.factors > 0)):
                exponent = 2 if op.name == "square" else 1
        elif exponent % 2 == 0:
            exponent = 0
        if not exponent:
            return self.apply("log", a)
        scale = View.of(Form.of_numbers(np.log(rows.factors)), a.shape, False)
        return self.add(scale, self.log(View.of(inner, a.shape)), exponent)
