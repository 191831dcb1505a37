"""What a solve returns."""

from typing import Any

import jax
import numpy as np

from jaxipm._jax.trees import PyTree, is_traced, pytree
from jaxipm._problem.status import Cause, Status, describe


@pytree
class History:
    """Row k is the iterate after step k. Unused rows are NaN.

    Attributes:
        x: The iterates, shaped like the variable with a leading axis.
        t: The path parameter that the step was aimed at.
        decrement: The distance from the path at that t: the Newton decrement, or for
            `PrimalDual` its own proximity.
        value: The objective.
        gap: A bound on `value` minus the optimum; inf before the path is found.
        phase: 0 while finding the path, 1 while following it.
    """

    x: PyTree
    t: Any
    decrement: Any
    value: Any
    gap: Any
    phase: Any


@pytree
class Solution:
    """The result of a solve. It is a pytree; `x`, `value` and the multipliers are differentiable.

    Attributes:
        x: The minimiser, shaped like the variable. If `UNBOUNDED`, a ray.
        value: The objective at `x`: +inf if `INFEASIBLE`, -inf if `UNBOUNDED`.
        y: Multipliers of the equalities.
        z: Multipliers of the barrier's terms in turn, or of the rows of G.
        z_lb: In `solve_lp` and `solve_qp`, multipliers of the lower bounds if there are any.
        z_ub: The same for the upper bounds.
        gap: A bound on `value` minus the optimum.
        nu: The complexity parameter used.
        certified: Whether `gap` rests on a declared or exact ν rather than an estimate.
        status: An integer array, comparable with `Status`.
        steps: Newton steps taken, in all phases.
        history: The first `history` steps.
        z_inequality: Multipliers of `inequality`, shaped like its result, or None.
    """

    x: PyTree
    value: jax.Array
    y: jax.Array
    z: jax.Array
    z_lb: jax.Array | None
    z_ub: jax.Array | None
    gap: jax.Array
    nu: jax.Array
    certified: jax.Array
    status: jax.Array
    steps: jax.Array
    history: History
    _cause: jax.Array
    _hints: jax.Array
    _restart: Any
    z_inequality: PyTree | None = None

    @property
    def success(self) -> jax.Array:
        """Whether the status is `OPTIMAL`."""
        return self.status == np.int32(Status.OPTIMAL)

    @property
    def message(self) -> str:
        """The cause of the status and what to try; for a batch, a line for each distinct cause."""
        causes = [Cause(int(code)) for code in np.unique(self._cause)]
        hints = int(np.max(np.asarray(self._hints), initial=0))
        return "\n".join(describe(cause, hints) for cause in causes)

    def __repr__(self) -> str:
        if is_traced(self.status) or not isinstance(
            self.status, jax.Array | np.ndarray | np.generic
        ):
            return f"Solution(status={self.status}, value={self.value}, x={self.x})"
        if self.status.ndim:
            codes, counts = np.unique(self.status, return_counts=True)
            tally = ", ".join(
                f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True)
            )
            return f"Solution(batch of shape {self.status.shape}: {tally})"
        if is_traced(self):
            return f"Solution({Status(int(self.status)).name}, being differentiated)"
        entries = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.x)])
        x = np.array2string(entries, precision=6, threshold=8, suppress_small=True)
        basis = "certified" if self.certified else "estimated"
        summary = (
            f"Solution({Status(int(self.status)).name}, value={float(self.value):.8g}, "
            f"gap={float(self.gap):.1e}, steps={int(self.steps)}, "
            f"nu={float(self.nu):.4g} ({basis}), x={x})"
        )
        return summary if self.success else f"{summary}\n{self.message.partition(': ')[2]}"
