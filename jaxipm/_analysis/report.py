"""What `verify` returns."""

import dataclasses
import textwrap

from jaxipm._jax.trees import PyTree

CHECKS = ("interior", "convex", "self_concordant", "blows_up", "finite_nu", "declared_nu")

# Long findings are wrapped to fit a terminal.
_WIDTH = 100


@dataclasses.dataclass(frozen=True, eq=False)
class Check:
    """The outcome of one check. `passed` is None if it was skipped."""

    passed: bool | None
    finding: str
    witness: PyTree | None = None
    direction: PyTree | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Verification:
    """The evidence on whether a function is a self-concordant barrier. It prints as a table.

    Attributes:
        checks: Each check by name, with its `passed`, `finding`, `witness` and `direction`.
        nu: The measured ν: exact if `homogeneous`, inf if unbounded, else a lower bound.
        scale: A factor that makes the function self-concordant, if that is all it lacks.
        homogeneous: Whether the function is logarithmically homogeneous.
        false_domain: A point beyond the boundary where the formula is finite, if one was found.
    """

    checks: dict[str, Check]
    nu: float = float("nan")
    scale: float | None = None
    homogeneous: bool = False
    false_domain: PyTree | None = None

    @property
    def failed(self) -> tuple[str, ...]:
        """The names of the checks that failed."""
        return tuple(name for name, check in self.checks.items() if check.passed is False)

    @property
    def ok(self) -> bool:
        """Whether no check failed. That is numerical evidence, and no proof."""
        return not self.failed

    @property
    def witness(self) -> PyTree | None:
        """The point at which the first failed check fails, shaped like the variable."""
        return self.checks[self.failed[0]].witness if self.failed else None

    @property
    def direction(self) -> PyTree | None:
        """The direction h that goes with `witness`, for the checks that involve one."""
        return self.checks[self.failed[0]].direction if self.failed else None

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        results = {True: "pass", False: "FAIL", None: "-"}
        rows = [("check", "result", "finding")]
        rows += [(name, results[c.passed], c.finding) for name, c in self.checks.items()]
        if self.checks["convex"].passed:
            rows.append(("homogeneous", "yes" if self.homogeneous else "no", ""))
            rows.append(
                ("false_domain", "none", "") if self.false_domain is None else _FALSE_DOMAIN
            )
        lines = []
        for name, result, finding in rows:
            head = f"{name:<17}{result:<8}"
            indents = {"initial_indent": head, "subsequent_indent": " " * len(head)}
            lines += textwrap.TextWrapper(_WIDTH, **indents).wrap(finding) or [head.rstrip()]  # type: ignore[arg-type]
        return "\n".join([*lines, "", self._verdict()])

    def _verdict(self) -> str:
        if self.ok:
            return "No violation found. A pass is numerical evidence and no proof."
        verdict = f"Failed: {', '.join(self.failed)}. The first failure is at x = report.witness"
        verdict += "." if self.direction is None else ", h = report.direction."
        if self.scale is not None:
            verdict += f"\nMultiplying the function by {self.scale:g} mends every violation found."
        return verdict


_FALSE_DOMAIN = (
    "false_domain",
    "found",
    "the formula is finite again beyond the boundary; Barrier(fn, domain=...) rules that out",
)
