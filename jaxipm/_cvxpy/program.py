"""A CVXPY problem as maps: from its parameters to conic data, and from a solution to its variables.

This is the only code that reads CVXPY's canonical form, and it runs once.
"""

import copy
import types
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp

from jaxipm._cvxpy.maps import Affine, AffineArray, matrix_of
from jaxipm._cvxpy.solver import JAXIPM, cones_of
from jaxipm._problem.status import Status


class Program:
    """Each parameter is one input: its entries, and then their imaginary parts or logarithms.

    Attributes:
        size: The number of variables in the conic form.
        geometric: Whether the conic form is in the logarithms of the variables and the objective.
    """

    def __init__(self, problem: cp.Problem, parameters: Sequence, gp: bool, backend: Any) -> None:
        # A problem of our own, since CVXPY keeps its last canonical form in the problem.
        self._problem = cp.Problem(problem.objective, problem.constraints)
        data, self._chain, self._inverse = self._problem.get_problem_data(
            JAXIPM(), gp=gp, enforce_dpp=True, canon_backend=backend
        )
        self._form = form = data[cp.settings.PARAM_PROB]
        self.size, self.geometric, self.cones = form.x.size, gp, cones_of(form.cone_dims)
        self._logged = self._chain.get(Dgp2Dcp).param_id_map if gp else {}
        self._parameters = parameters
        self._sizes = [p.size * (1 + (p.is_complex() or p.id in self._logged)) for p in parameters]
        self._sources = self._trace_parameters()

        size, zero, rows = self.size, form.cone_dims.zero, form.constr_size
        # CVXPY stores [-G h] by columns, with the equalities on top, and the offset after c.
        self._data = {"c": self._block(form.q, size + 1, range(size))}
        self._data["offset"] = self._block(form.q, size + 1, range(size, size + 1))
        for matrix, vector, part in (("A", "b", range(zero)), ("G", "h", range(zero, rows))):
            if part:
                self._data[matrix] = self._block(-form.A, rows, part, range(size))
                is_column = vector == "h" and bool(form.cone_dims.psd)
                self._data[vector] = self._block(form.A, rows, part, size, is_column)
        if form.P is not None and form.P.count_nonzero():
            self._data["P"] = self._block(
                _symmetrised(form.P, size), size, range(size), range(size)
            )

    def data(self, values: Sequence[jax.Array], dtype: Any) -> dict[str, Any]:
        """The arguments of `solve_conic`, and `offset`."""
        inputs = []
        for parameter, value in zip(self._parameters, values, strict=True):
            parts = [value.real, value.imag] if parameter.is_complex() else [value]
            parts += [jnp.log(value)] if parameter.id in self._logged else []
            inputs.append(jnp.concatenate([part.ravel() for part in parts]))
        return {"G": None, "h": None} | {k: array(inputs, dtype) for k, array in self._data.items()}

    def _trace_parameters(self) -> np.ndarray:
        """Which input each of CVXPY's is, found by sending the inputs' numbers down its chain."""
        starts = np.cumsum([0, *self._sizes])
        numbers = {}
        for parameter, start in zip(self._parameters, starts, strict=False):
            first = start + np.arange(parameter.size, dtype=float).reshape(parameter.shape)
            second = first + parameter.size
            numbers[parameter.id] = first + 1j * second if parameter.is_complex() else first
            numbers |= dict.fromkeys(self._logged.get(parameter.id, []), second)
        for reduction in self._linear_reductions():
            numbers = reduction.param_forward(numbers)
        sources = np.full(self._form.total_param_size + 1, starts[-1])
        for parameter in self._form.parameters:
            column = self._form.param_id_to_col[parameter.id]
            sources[column : column + parameter.size] = np.ravel(numbers[parameter.id], order="F")
        return sources

    def _linear_reductions(self) -> list:
        return [step for step in self._chain.reductions if not isinstance(step, Dgp2Dcp)]

    def _block(
        self,
        tensor: Any,
        height: int,
        rows: range,
        columns: range | int = 0,
        is_column: bool = False,
    ) -> AffineArray:
        """Part of a matrix of this height, whose entries are the tensor's rows.

        One column is a vector, or if `is_column` a sparse matrix, whose pattern is structure.
        """
        tensor = scipy.sparse.coo_array(tensor)
        j, i = np.divmod(tensor.row.astype(np.int64), height)
        inside = (i >= rows.start) & (i < rows.stop) & (tensor.data != 0)
        inside &= j == columns if isinstance(columns, int) else j < len(columns)
        shape = (len(rows),) if isinstance(columns, int) else (len(rows), len(columns))
        at = (i[inside] - rows.start, j[inside])[: len(shape)]
        sources = self._sources[tensor.col[inside]]
        if is_column:
            shape, at = (len(rows), 1), (at[0], 0 * at[0])
        return AffineArray(shape, at, sources, tensor.data[inside], self._sizes, is_column)

    def output(self, variable: cp.Variable) -> "Output":
        """How to read a variable from x, or a constraint's dual variable from y and z."""
        if any(variable is own for own in self._problem.variables()):
            return Output(lambda x: self._primal(variable, x), self.size, False, self.geometric)
        for constraint in self._problem.constraints:
            for position, own in enumerate(constraint.dual_variables):
                if variable is own:
                    read = lambda v, c=constraint, k=position: self._dual(c, k, v)
                    return Output(read, self._form.constr_size, True, False)
        raise ValueError(
            f"{variable.name()} is neither a variable of the problem nor among the dual_variables "
            "of its constraints."
        )

    def _primal(self, variable: cp.Variable, x: np.ndarray) -> np.ndarray:
        start = self._form.var_id_to_col
        values: dict[int, Any] = {
            own.id: x[start[own.id] : start[own.id] + own.size].reshape(own.shape, order="F")
            for own in self._form.variables
        }
        for reduction in reversed(self._linear_reductions()):
            values = reduction.var_forward(values)
        names = self._chain.get(Dgp2Dcp).var_id_map if self.geometric else {}
        value = values.get(names.get(variable.id, [variable.id])[0], np.zeros(variable.shape))
        value = value.toarray() if scipy.sparse.issparse(value) else value
        return np.reshape(value, variable.shape).astype(complex if variable.is_complex() else float)

    def _dual(self, constraint: Any, position: int, multipliers: np.ndarray) -> np.ndarray:
        y, z = np.split(multipliers, [self._form.cone_dims.zero])
        solved = {"status": Status.OPTIMAL, "steps": 0, "value": 0.0, "x": np.zeros(self.size)}
        run = types.SimpleNamespace(solution=types.SimpleNamespace(y=y, z=z, **solved), seconds=0)
        duals = self._chain.invert(run, self._inverse).dual_vars
        if duals.get(constraint.id) is None:
            raise ValueError(f"CVXPY does not recover the dual variables of {constraint}.")
        # The user's own dual variables keep their values.
        twin = copy.copy(constraint)
        twin.dual_variables = [cp.Variable(own.shape) for own in constraint.dual_variables]
        twin.save_dual_value(duals[constraint.id])
        dual = twin.dual_variables[position]
        value = np.asarray(dual.value)
        return value.reshape(dual.shape) if value.size == dual.size else value


class Output:
    """One result of a layer, as a linear function of x, or of the multipliers if `is_dual`."""

    def __init__(self, read: Callable, size: int, is_dual: bool, logarithmic: bool) -> None:
        sample = read(np.ones(size))
        self.is_dual, self._shape, self._logarithmic = is_dual, sample.shape, logarithmic
        parts = (np.real, np.imag) if np.iscomplexobj(sample) else (np.real,)
        flat = lambda part: lambda vector: part(read(vector)).ravel()
        matrices = [matrix_of(flat(part), size) for part in parts]
        constant = scipy.sparse.csr_array((sample.size, 1))
        self._parts = [Affine(scipy.sparse.hstack([m, constant]), [size]) for m in matrices]

    def __call__(self, vector: jax.Array) -> jax.Array:
        real, *imaginary = (part([vector], vector.dtype) for part in self._parts)
        value = (jax.lax.complex(real, *imaginary) if imaginary else real).reshape(self._shape)
        return jnp.exp(value) if self._logarithmic else value


def _symmetrised(tensor: Any, side: int) -> Any:
    tensor = scipy.sparse.coo_array(tensor)
    j, i = np.divmod(tensor.row.astype(np.int64), side)
    at = (np.r_[tensor.row, i * side + j], np.tile(tensor.col, 2))
    return scipy.sparse.coo_array((np.tile(tensor.data / 2, 2), at), tensor.shape)
