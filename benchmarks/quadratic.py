"""pdhg on quadratic programs and on grids, with 4 users, beside SCS, OSQP and PDLP.

A program is a .mat file with the fields of the Maros–Mészáros set in qpbenchmark: minimise
xᵀPx/2 + qᵀx + r with l ≤ Ax ≤ u, where the last rows of A are the bounds of x. Its optimum comes
from an optima.csv beside it, with the columns name and optimum, or else from the reference. pdhg
runs twice: on a ring of users that hold all of x, and with local variables among their holders.

The error is the larger of |f − f*|/(1 + |f*|) and ‖violation‖/(1 + ‖right-hand sides‖); on the ring
it is the worst user's. A program counts as solved if the solver stops by itself within 100,000
iterations, with an error below 1e-4. SCS and OSQP factorise a matrix, so their iterations cost
more. PDLP takes only a diagonal P, and needs PDLP_PYTHON, as solver.py explains.

A grid is a MATPOWER .m file. PDLP gets the model that `dc-opf` makes of it.
"""

import csv
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

import mpiprox as mp
from benchmarks import instances
from benchmarks.harness import ROOT, figure, measure
from benchmarks.programs import CAP, HAS_PDLP, TOLERANCE, pdlp, program_error
from mpiprox.problems.grid_program import grid_program
from mpiprox.problems.power_flow import dc_opf
from mpiprox.problems.program_shares import Program, users_of
from mpiprox.readers.matpower import read_matpower
from mpiprox.readers.mps import LinearProgram

_USERS = 4
_PROGRAM_CAP = 100_000
_QUICK_CAP = 2000
_SOLVED = 1e-4
#: The files write infinity as 1e20, and sometimes as a little less.
_INFINITE = 1e19
#: The DC optima that PGLib-OPF publishes, to five digits.
_PUBLISHED = {
    "pglib_opf_case14_ieee": 2051.5,
    "pglib_opf_case24_ieee_rts": 61001,
    "pglib_opf_case118_ieee": 93101,
    "pglib_opf_case300_ieee": 517850,
    "pglib_opf_case588_sdet": 310130,
    "pglib_opf_case1354_pegase": 1218200,
}


def run(quick, data):
    def files(folder, pattern):
        found = sorted(folder.resolve().rglob(pattern)) if folder else []
        by_size = sorted(found, key=lambda file: file.stat().st_size)
        return [str(file) for file in (by_size[:1] if quick else found)]

    with tempfile.TemporaryDirectory() as folder:
        programs = files(data, "*.mat") or [instances.quadratic_program(Path(folder, "fit.mat"))]
        grids = files(data, "*.m") or files(ROOT / "tests" / "problems" / "grids", "*.m")
        found = measure(1, "quadratic.on_programs", files=programs, folder=folder, quick=quick)
        found += measure(1, "quadratic.on_grids", files=grids, folder=folder, quick=quick)
    return {"figures": found}


def on_programs(files, folder, quick):
    cap = _QUICK_CAP if quick else _PROGRAM_CAP
    found = []
    outcomes = {}
    for file in map(Path, files):
        program = _read_program(file)
        best = _listed_optimum(file)
        if best is None:
            best = mp.solve_centrally(_problem(program, 1, local=False)).value
        answers = {
            "pdhg on a ring": _pdhg(_problem(program, _USERS, local=False), cap, "ring"),
            "pdhg, local": _pdhg(_problem(program, _USERS, local=True), cap, "holders"),
            "SCS": _scs(program, cap),
            "OSQP": _osqp(program, cap),
        }
        if HAS_PDLP and scipy.sparse.triu(program.hessian, 1).count_nonzero() == 0:
            answers["PDLP"] = _pdlp(program, Path(folder), cap)
        for solver, answer in answers.items():
            details = _judged(program, answer, best)
            outcomes.setdefault(solver, []).append(details)
            found.append(
                figure(f"{file.stem}, {solver}: iterations", answer["iterations"], **details)
            )
    for solver, own in outcomes.items():
        errors = [details["error"] for details in own if details["stopped"]]
        solved = sum(error < _SOLVED for error in errors)
        wanted = 29 * len(own) // 33 if solver.startswith("pdhg") else None
        falsely = {"stopped with a larger error": len(errors) - solved}
        found.append(figure(f"{solver}: solved of {len(own)}", solved, at_least=wanted, **falsely))
    return found


def on_grids(files, folder, quick):
    cap = _QUICK_CAP if quick else CAP
    found = []
    for file in map(Path, files):
        name = file.stem.removeprefix("pglib_opf_")
        program = _read_grid(file)
        problem = dc_opf(file, _USERS)
        best = mp.solve_centrally(problem).value
        ours = _pdhg(problem, cap, "holders")
        details = _judged(program, ours, best)
        found.append(figure(f"{name}, pdhg: iterations", ours["iterations"], **details))
        if published := _PUBLISHED.get(file.stem):
            # Half a unit in the fifth digit is at most 5e-5 of the number.
            gap = abs(problem.figures(ours["points"][0])["objective"] / published - 1)
            found.append(figure(f"{name}, pdhg: from the published optimum", gap, at_most=5e-5))
        if HAS_PDLP:
            peer = _pdlp(program, Path(folder), cap)
            theirs = _judged(program, peer, best)
            found.append(figure(f"{name}, PDLP: iterations", peer["iterations"], **theirs))
            if _is_solved(theirs):
                ratio = ours["iterations"] / peer["iterations"] if _is_solved(details) else np.inf
                found.append(figure(f"{name}: iterations against PDLP", ratio, at_most=2))
    return found


def _judged(program, answer, best):
    error = np.max([program_error(program, x, best) for x in answer["points"]])
    return {"stopped": bool(answer["stopped"]), "error": float(error), "s": answer["seconds"]}


def _is_solved(details):
    return details["stopped"] and details["error"] < _SOLVED


def _read_program(file):
    fields = scipy.io.loadmat(file)
    cost, lower, upper = (fields[name].ravel().astype(float) for name in "qlu")
    lower[lower <= -_INFINITE] = -np.inf
    upper[upper >= _INFINITE] = np.inf
    matrix, hessian = (scipy.sparse.csr_array(fields[name], dtype=float) for name in "AP")
    rows = len(lower) - len(cost)
    bounds = (lower[:rows], upper[:rows]), (lower[rows:], upper[rows:])
    offset = float(fields["r"].item())
    return LinearProgram(cost, offset, False, matrix[:rows], *bounds, (), hessian)


def _listed_optimum(file):
    if not (table := file.with_name("optima.csv")).exists():
        return None
    rows = csv.DictReader(table.read_text().splitlines())
    return next((float(row["optimum"]) for row in rows if row["name"] == file.stem), None)


def _read_grid(file):
    grid = grid_program(read_matpower(file))
    constant, linear, quadratic = grid.costs.T
    hessian = scipy.sparse.diags_array(2 * quadratic, format="csr") if quadratic.any() else None
    bounds = (grid.levels, grid.levels), tuple(grid.limits.T)
    return LinearProgram(linear, constant.sum(), False, grid.matrix, *bounds, (), hessian)


def _problem(program, users, local):
    bounds = program.row_bounds, program.column_bounds
    arrays = Program(program.cost, program.offset, program.hessian, program.matrix, *bounds)
    return mp.Problem(users_of(arrays, users, local))


def _answer(points, iterations, stopped, seconds):
    return {"points": points, "iterations": int(iterations), "stopped": stopped, "seconds": seconds}


def _pdhg(problem, cap, network):
    settings = {"network": network, "algorithm": "pdhg", "tolerance": TOLERANCE, "iterations": cap}
    began = time.perf_counter()
    ours = mp.Experiment(problem, **settings).run()["pdhg"]
    seconds = time.perf_counter() - began
    points = ours.x[:, 0] if network == "ring" else [ours.solution]
    return _answer(points, ours.iterations, ours.status == "optimality-conditions-met", seconds)


def _pdlp(program, folder, cap):
    found = pdlp(program, folder, cap=cap)
    return found | {"points": [np.load(folder / "pdlp.npy")]}


def _with_bounds_as_rows(program):
    """The matrix, with its lower and its upper sides."""
    matrix = scipy.sparse.vstack([program.matrix, scipy.sparse.eye_array(len(program.cost))])
    lower, upper = np.hstack([program.row_bounds, program.column_bounds])
    return matrix.tocsr(), lower, upper


def _for_peers(matrix):
    """SCS and OSQP want SciPy's older type, with indices of 32 bits."""
    given = matrix.tocsc()
    stored = given.data, given.indices.astype(np.int32), given.indptr.astype(np.int32)
    return scipy.sparse.csc_matrix(stored, shape=given.shape)


def _scs(program, cap):
    import scs

    matrix, lower, upper = _with_bounds_as_rows(program)
    equal = lower == upper
    below = ~equal & np.isfinite(upper)
    above = ~equal & np.isfinite(lower)
    data = {
        "P": _for_peers(scipy.sparse.triu(program.hessian)),
        "A": _for_peers(scipy.sparse.vstack([matrix[equal], matrix[below], -matrix[above]])),
        "b": np.concatenate([upper[equal], upper[below], -lower[above]]),
        "c": program.cost,
    }
    cones = {"z": int(equal.sum()), "l": int(below.sum() + above.sum())}
    began = time.perf_counter()
    found = scs.solve(
        data, cones, eps_abs=TOLERANCE, eps_rel=TOLERANCE, max_iters=cap, verbose=False
    )
    seconds = time.perf_counter() - began
    return _answer(
        [found["x"]], found["info"]["iter"], found["info"]["status"] == "solved", seconds
    )


def _osqp(program, cap):
    import osqp

    matrix, lower, upper = _with_bounds_as_rows(program)
    data = _for_peers(scipy.sparse.triu(program.hessian)), program.cost, _for_peers(matrix)
    settings = {"eps_abs": TOLERANCE, "eps_rel": TOLERANCE, "max_iter": cap, "verbose": False}
    began = time.perf_counter()
    solver = osqp.OSQP()
    solver.setup(*data, lower, upper, **settings)
    found = solver.solve(raise_error=False)
    seconds = time.perf_counter() - began
    return _answer([found.x], found.info.iter, found.info.status == "solved", seconds)
