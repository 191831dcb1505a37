"""Reads the public test problems, which live outside the repository.

Each is: minimise ½xᵀPx + cᵀx + offset subject to A x = b, with h - G x in the cones.
"""

import dataclasses
import functools
import json
import os
import pathlib

import numpy as np
import scipy.sparse

import jaxipm
from jaxipm import barriers

_DEFAULT = pathlib.Path(__file__).resolve().parents[2] / "shared" / "problems"
FOLDER = pathlib.Path(os.environ.get("JAXIPM_PROBLEMS", _DEFAULT))
LARGE_FOLDER = FOLDER.with_name("large_problems")
QUANTUM_FOLDER = FOLDER.with_name("quantum_problems")
MISSING = "the public problems are absent; set JAXIPM_PROBLEMS to their folder"


def _complex_if(cone, **options):
    return lambda side, hermitian, *rest: cone(side, *rest, hermitian=hermitian, **options)


_CONES = {
    "nonneg": barriers.nonnegative,
    "soc": barriers.second_order,
    "psd": lambda side, hermitian=False: (barriers.psd, barriers.hermitian_psd)[hermitian](side),
    "exp": barriers.exponential,
    "pow": barriers.power,
    "relative_entropy": barriers.relative_entropy,
    "quantum_entropy": _complex_if(barriers.quantum_entropy),
    "quantum_relative_entropy": _complex_if(barriers.quantum_relative_entropy),
    "perspective": _complex_if(barriers.operator_perspective),
    "perspective_trace": _complex_if(barriers.operator_perspective, trace=True),
}
_STATUSES = {
    "optimal": "OPTIMAL",
    "primal_infeasible": "INFEASIBLE",
    "dual_infeasible": "UNBOUNDED",
}


@dataclasses.dataclass
class Conic:
    """`cones` is a list such as [("nonneg", 3), ("exp",)]."""

    c: np.ndarray
    G: object
    h: np.ndarray
    cones: list
    A: object = None
    b: np.ndarray | None = None
    P: object = None
    offset: float = 0.0

    def barriers(self):
        return [_CONES[kind](*sizes) for kind, *sizes in self.cones]

    def solver(self, transform=lambda solve: solve, cones=None):
        """A function of the options. The data is converted first, as it is for the peers."""
        cones = cones or self.barriers()
        read = lambda M: jaxipm.Sparse(M) if scipy.sparse.issparse(M) else M
        data = {"P": read(self.P), "A": read(self.A), "b": self.b}
        solve = transform(functools.partial(jaxipm.solve_conic, cones=cones))
        # Clarabel also takes the zeros of h in a matrix inequality as structure.
        matrices = scipy.sparse.issparse(self.G) and any(kind == "psd" for kind, *_ in self.cones)
        h = jaxipm.Sparse(self.h[:, None]) if matrices else self.h
        return functools.partial(solve, self.c, read(self.G), h, **data)

    def solve(self, **options):
        return self.solver()(**options)


def index(folder=FOLDER):
    """An entry for each problem, or none if the folder is absent."""
    path = folder / "index.json"
    entries = json.loads(path.read_text()) if path.exists() else []
    entries = [{"set": "", "status": "optimal"} | entry for entry in entries]
    return [entry | {"file": folder / entry["set"] / f"{entry['name']}.npz"} for entry in entries]


def load(entry):
    data = np.load(entry["file"])
    c, b, h = data["c"], data["b"], data["h"]

    def matrix(name, rows):
        triplets = (data[f"{name}_val"], (data[f"{name}_row"], data[f"{name}_col"]))
        return scipy.sparse.csc_array(triplets, shape=(rows, len(c)))

    P = matrix("P", len(c)) if len(data["P_val"]) else None
    cones = json.loads(str(data["cones"]))
    return Conic(c, matrix("G", len(h)), h, cones, matrix("A", len(b)), b, P, float(data["offset"]))


def judge(entry, status, value):
    """One of "pass", "miss" (unsure) and "WRONG" (sure); and the error in tolerances."""
    error = 0.0
    if entry["objective"] is not None:
        error = abs(value - entry["objective"]) / entry["objective_tolerance"]
    if status == _STATUSES[entry["status"]] and error <= 1:
        return "pass", error
    return "WRONG" if status in _STATUSES.values() else "miss", error
