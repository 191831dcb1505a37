"""jaxipm as a conic solver for CVXPY: `problem.solve(solver=JAXIPM())`."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse
from cvxpy import settings
from cvxpy.constraints import SOC, ExpCone, NonNeg, PowCone3D, PowConeND, SvecPSD, Zero
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution as CvxpySolution
from cvxpy.reductions.solution import failure_solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from cvxpy.utilities.psd_utils import TriangleKind

from jaxipm._barriers.barrier import Barrier
from jaxipm._catalogue import cones
from jaxipm._front.core import without_warnings
from jaxipm._front.forms import solve_conic
from jaxipm._methods.embedding.primal_dual import PrimalDual
from jaxipm._problem.solution import Solution
from jaxipm._problem.status import SolveWarning, Status

_OPTIONS = ("method", "tol", "max_steps", "history")
# CVXPY acts on these itself, and still hands them to the solver.
_CVXPY_OPTIONS = ("use_quad_obj",)
# Every other status is a failure.
_STATUSES = {
    Status.OPTIMAL: settings.OPTIMAL,
    Status.INACCURATE: settings.OPTIMAL_INACCURATE,
    Status.INFEASIBLE: settings.INFEASIBLE,
    Status.UNBOUNDED: settings.UNBOUNDED,
    Status.MAX_STEPS: settings.USER_LIMIT,
}


@dataclasses.dataclass(frozen=True)
class _Run:
    solution: Solution
    seconds: float


class JAXIPM(ConicSolver):
    """A CVXPY solver for zero, nonnegative, second-order, PSD, exponential and power cones.

    It works in float64, whatever JAX's settings. Each shape of problem compiles once; new values
    of its parameters do not, and start from the last solution unless `warm_start=False`.

    `problem.solver_stats` holds the steps, the time (compiling included) and, as `extra_stats`,
    the `Solution` of the conic form. An infeasible problem leaves its certificate in the
    constraints' `dual_value`; an unbounded one leaves its ray in `extra_stats.x`. `INACCURATE`
    becomes "optimal_inaccurate" and `MAX_STEPS` "user_limit", each with a `SolveWarning`. A failure
    raises `cvxpy.SolverError` with the solution's message.

    Args:
        **options: `method`, `tol`, `max_steps` and `history`, as in `jaxipm.solve`. Keywords of
            `problem.solve` override them, except `method`, a name that CVXPY keeps for itself.

    Example:
        >>> import cvxpy as cp
        >>> x = cp.Variable(2)
        >>> problem = cp.Problem(cp.Minimize(3 * x[0] + 4 * x[1]), [cp.norm(x) <= 1])
        >>> print(f"{problem.solve(solver=JAXIPM()):.3f}")
        -5.000
    """

    SUPPORTED_CONSTRAINTS = [Zero, NonNeg, SOC, SvecPSD, ExpCone, PowCone3D, PowConeND]
    EXP_CONE_ORDER = [0, 1, 2]
    # CVXPY reads by columns, so its lower triangle is in the order of `svec`.
    PSD_TRIANGLE_KIND = TriangleKind.LOWER
    PSD_SQRT2_SCALING = True

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._options = _known(options)

    # CVXPY drops its canonical form and the warm start when the solver compares unequal, which
    # would happen at every `solve(solver=JAXIPM())`.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        return "JAXIPM"

    def import_solver(self) -> None:
        """Nothing is left to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: dict) -> str:
        return "@misc{jaxipm,\n  title = {jaxipm: interior-point methods in {JAX}}\n}"

    def solve_via_data(
        self,
        data: dict,
        warm_start: bool,
        verbose: bool,
        solver_opts: dict | None,
        solver_cache: dict | None = None,
    ) -> _Run:
        """Solves the conic form that `apply` made."""
        given = {k: v for k, v in (solver_opts or {}).items() if k not in _CVXPY_OPTIONS}
        options = self._options | _known(given)
        cache = {} if solver_cache is None else solver_cache
        key = (self.name(), _shape(data))
        began = time.perf_counter()
        # `invert` reports the status, once.
        with jax.enable_x64(True), without_warnings():
            solve = functools.partial(_conic_form(data), verbose=verbose, **options)
            start = None
            if isinstance(options.get("method") or PrimalDual(), PrimalDual):
                start = cache[key] if warm_start and key in cache else _cold_start(solve)
            # NumPy arrays stay float64 outside this block.
            solution = jax.device_get(solve(warm_start=start))
            jax.effects_barrier()
        if start is not None and solution.success:
            cache[key] = solution
        return _Run(solution, time.perf_counter() - began)

    def invert(self, run: _Run, inverse_data: Any) -> CvxpySolution:
        """Translates the result for CVXPY, certificate included."""
        solution = run.solution
        status = _STATUSES.get(Status(int(solution.status)))
        if status is None:
            raise SolverError(f"Solver '{self.name()}' failed. {solution.message}")
        if status in settings.INACCURATE:
            warnings.warn(solution.message, SolveWarning, stacklevel=2)
        statistics = {
            settings.NUM_ITERS: int(solution.steps),
            settings.SOLVE_TIME: run.seconds,
            settings.EXTRA_STATS: solution,
        }
        if status == settings.UNBOUNDED:
            return failure_solution(status, statistics)
        duals: dict[int, Any] = {}
        for values, kind in ((solution.y, self.EQ_CONSTR), (solution.z, self.NEQ_CONSTR)):
            duals |= get_dual_values(np.array(values), extract_dual_value, inverse_data[kind])
        if status == settings.INFEASIBLE:
            return failure_solution(status, statistics, duals)
        value = float(solution.value) + inverse_data[settings.OFFSET]
        primal = {inverse_data[self.VAR_ID]: np.array(solution.x)}
        return CvxpySolution(status, value, primal, duals, statistics)


def _known(options: dict[str, Any]) -> dict[str, Any]:
    if unknown := sorted(set(options) - set(_OPTIONS)):
        raise TypeError(
            f"JAXIPM has no option {', '.join(map(repr, unknown))}. Its options are "
            f"{', '.join(_OPTIONS)}; verbose and warm_start go to problem.solve."
        )
    return options


def cones_of(dims: Any) -> list[Barrier]:
    """In the order of CVXPY's rows."""
    return [
        *([cones.nonnegative(dims.nonneg)] if dims.nonneg else []),
        *map(cones.second_order, dims.soc),
        *map(cones.psd, dims.psd),
        *[cones.exponential()] * dims.exp,
        *map(cones.power, dims.p3d),
        *map(cones.generalized_power, dims.pnd),
    ]


def _shape(data: dict) -> tuple:
    """What two problems must share for one to start from the other."""
    dims = data[ConicSolver.DIMS]
    lists = (dims.soc, dims.psd, map(len, dims.pnd))
    counts = (len(data[settings.C]), dims.zero, dims.nonneg, dims.exp, len(dims.p3d))
    return (*counts, *map(tuple, lists))


def _conic_form(data: dict) -> Callable[..., Solution]:
    """`solve_conic`, waiting for its options. CVXPY puts the equalities in the first rows."""
    dims, P = data[ConicSolver.DIMS], data.get(settings.P)
    rows, right = data[settings.A].tocsr(), data[settings.B]
    return functools.partial(
        solve_conic,
        data[settings.C],
        rows[dims.zero :],
        _column(data[settings.PARAM_PROB], right)[dims.zero :] if dims.psd else right[dims.zero :],
        cones_of(dims),
        P=None if P is None else _symmetric_part(P),
        A=rows[: dims.zero],
        b=right[: dims.zero],
    )


def _column(form: Any, right: np.ndarray) -> Any:
    """It stores each entry that some value of the parameters makes nonzero."""
    # CVXPY's tensor has a row for each entry of [-G h], by columns.
    rows = scipy.sparse.coo_array(form.A).row.astype(np.int64) - form.x.size * len(right)
    rows = np.union1d(rows[rows >= 0], np.flatnonzero(right))
    return scipy.sparse.csr_array((right[rows], (rows, 0 * rows)), (len(right), 1))


def _symmetric_part(P: Any) -> Any:
    """Adding SciPy matrices would drop zeros, and a parameter of zero would then recompile."""
    P = P.tocoo()
    at = (np.r_[P.row, P.col], np.r_[P.col, P.row])
    return type(P)((np.tile(P.data / 2, 2), at), shape=P.shape)


def _cold_start(solve: Callable[..., Solution]) -> Solution:
    """A warm start that the solver turns down, so that cold and warm solves share one program."""
    unusable = lambda v: np.full(v.shape, np.nan if v.dtype.kind == "f" else 0, v.dtype)
    return jax.tree.map(unusable, jax.eval_shape(lambda: solve()))
