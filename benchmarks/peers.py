"""The other solvers, each by its fastest interface.

Every function converts the data first, and returns a function that does only the solving.
"""

import multiprocessing

import numpy as np
import scipy.sparse as sparse

TOL = 1e-8


def _stacked(problem):
    """The matrix and vector with the equalities on top, and their number."""
    parts = [(problem.G, problem.h)]
    if problem.A is not None:
        parts.insert(0, (problem.A, problem.b))
    matrix = sparse.csc_matrix(sparse.vstack([sparse.csc_matrix(M) for M, _ in parts]))
    return matrix, np.concatenate([v for _, v in parts]), matrix.shape[0] - len(problem.h)


def clarabel(problem, time_limit=np.inf):
    import clarabel

    kinds = {
        "nonneg": clarabel.NonnegativeConeT,
        "soc": clarabel.SecondOrderConeT,
        "psd": clarabel.PSDTriangleConeT,
        "exp": clarabel.ExponentialConeT,
        "pow": clarabel.PowerConeT,
    }
    matrix, vector, equalities = _stacked(problem)
    order = list(range(equalities))
    for kind, *sizes in problem.cones:
        if kind == "psd":  # it stacks the upper triangle by columns
            rows, columns = np.triu_indices(sizes[0])
            order += list(len(order) + np.lexsort((rows, columns)))
        else:
            order += range(len(order), len(order) + (3 if kind in ("exp", "pow") else sizes[0]))
    matrix, vector, size = matrix[order].tocsc(), vector[order], len(problem.c)
    P = (
        sparse.csc_matrix((size, size))
        if problem.P is None
        else sparse.triu(problem.P, format="csc")
    )
    cones = [clarabel.ZeroConeT(equalities), *(kinds[kind](*s) for kind, *s in problem.cones)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, time_limit
    return lambda: clarabel.DefaultSolver(P, problem.c, matrix, vector, cones, settings).solve()


def _sizes(problem, wanted):
    return [sizes[0] if sizes else 3 for kind, *sizes in problem.cones if kind == wanted]


def scs(problem):
    import scs

    matrix, vector, equalities = _stacked(problem)
    cones = {"z": equalities, "s": _sizes(problem, "psd"), "ep": len(_sizes(problem, "exp"))}
    data = {"A": matrix, "b": vector, "c": problem.c}
    return lambda: scs.solve(data, cones, eps_abs=TOL, eps_rel=TOL, verbose=False)["x"]


def ecos(problem):
    import ecos

    exponentials, order = len(_sizes(problem, "exp")), np.arange(len(problem.h))
    if exponentials:  # it orders the cone as (x, z, y)
        order = order.reshape(-1, 3)[:, [0, 2, 1]].ravel()
    G, h = sparse.csc_matrix(sparse.csr_matrix(problem.G)[order]), problem.h[order]
    dims = {"l": 0, "q": _sizes(problem, "soc"), "e": exponentials}
    equalities = () if problem.A is None else (sparse.csc_matrix(problem.A), problem.b)
    return lambda: ecos.solve(problem.c, G, h, dims, *equalities, verbose=False)["x"]


def on_one_thread(solve):
    """QICS can be several times quicker when NumPy's and SciPy's BLAS do not compete for cores."""
    from threadpoolctl import threadpool_limits

    def limited():
        with threadpool_limits(1):
            return solve()

    return limited


def qics_inequality(c, matrices):
    """Minimises cᵀx subject to I + Σ xᵢ·matrices[i] ⪰ 0."""
    import qics

    side = matrices.shape[1]
    G, h = -matrices.reshape(len(c), -1).T.copy(), np.eye(side).reshape(-1, 1)

    def solve():
        model = qics.Model(c=c[:, None], G=G, h=h, cones=[qics.cones.PosSemidefinite(side)])
        return qics.Solver(model, verbose=0).solve()["x_opt"].ravel()

    return solve


def qics_semidefinite(problem):
    """The dual of a problem over orthants and PSD cones, which is the form that QICS prefers."""
    import qics

    cones, unpack = [], []
    for kind, size in problem.cones:
        if kind == "nonneg":
            cones.append(qics.cones.NonNegOrthant(size))
            unpack.append(sparse.eye(size))
            continue
        rows, columns = np.triu_indices(size)
        weights = np.tile(np.where(rows == columns, 0.5, 0.5**0.5), 2)
        at = (np.r_[rows * size + columns, columns * size + rows], np.tile(range(len(rows)), 2))
        cones.append(qics.cones.PosSemidefinite(size))
        unpack.append(sparse.coo_matrix((weights, at)))
    unpack = sparse.block_diag(unpack, format="csr")
    A, c = sparse.csr_matrix((unpack @ problem.G).T), (unpack @ problem.h)[:, None]

    def solve():
        model = qics.Model(c=c, A=A, b=-problem.c[:, None], cones=cones)
        return qics.Solver(model, verbose=0).solve()

    return solve


def qics_unit_diagonal(cost):
    """Minimises ⟨cost, X⟩ over the positive semidefinite X with a diagonal of ones."""
    import qics

    side = len(cost)
    A = sparse.eye(side**2, format="csr")[:: side + 1]

    def solve():
        cones = [qics.cones.PosSemidefinite(side)]
        model = qics.Model(c=cost.reshape(-1, 1), A=A, b=np.ones((side, 1)), cones=cones)
        return qics.Solver(model, verbose=0).solve()["x_opt"].reshape(side, side)

    return solve


def piqp(P, q, G, h):
    import piqp

    P, G = np.asfortranarray(P), np.asfortranarray(G)

    def solve():
        solver = piqp.DenseSolver()
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = TOL
        solver.setup(P, q, None, None, G, None, h)
        solver.solve()
        return solver.result.x.copy()

    return solve


def daqp(P, q, G, h):
    import daqp

    return lambda: daqp.solve(P, q, G, h, primal_tol=TOL)[0]


def moreau(P, q, G, h, cones, algorithm, gradient=False):
    """A whole batch of dense problems. With `gradient`, also that of Σ x² by every input."""
    import moreau

    batch, rows, size = G.shape
    pattern = lambda rows: (np.arange(rows + 1) * size, np.tile(np.arange(size), rows))
    P_pattern = ([0] * (size + 1), []) if P is None else pattern(size)
    settings = moreau.Settings(
        solver=algorithm, device="cpu", batch_size=batch, enable_grad=gradient
    )
    solver = moreau.CompiledSolver(
        size, rows, *P_pattern, *pattern(rows), moreau.Cones(**cones), settings
    )
    P = np.zeros((batch, 0)) if P is None else P.reshape(batch, -1)

    def solve():
        solver.setup(P, G.reshape(batch, -1))
        x = solver.solve(q, h).x
        return (x, solver.backward(2 * x)["dq"]) if gradient else x

    return solve


def in_a_loop(solvers):
    return lambda: [solve() for solve in solvers]


_halves = []


def _solve_half(half):
    return np.array(_halves[half]())


def on_two_cores(peer, *batch):
    """Each half of the batch in a process of its own, which holds its data from the start."""
    solvers = [peer(*one) for one in zip(*batch, strict=True)]
    _halves[:] = in_a_loop(solvers[: len(solvers) // 2]), in_a_loop(solvers[len(solvers) // 2 :])
    pool = multiprocessing.get_context("fork").Pool(2)  # the children use NumPy alone
    return lambda: np.concatenate(pool.map(_solve_half, (0, 1), chunksize=1))
