"""pdhg on linear programs and on data, beside PDLP and Clarabel, on one core.

Its seconds are the wall time of a whole run on a problem that is already read, without the writing
of the result file.

Only the solves of the central solvers are timed. Clarabel is an interior-point method, and PDLP is
OR-Tools' solver of the same family as pdhg. PDLP cannot share a process with HiGHS, so install
ortools and scipy in another environment, and name its interpreter in PDLP_PYTHON.

On the machine of docs/performance.md, Netlib's programs took this much, with pdhg on 4 users:

              iterations  seconds  PDLP's iterations   PDLP's seconds  Clarabel's seconds
    afiro     896         0.047    384                 0.00067         0.00029
    adlittle  3,840       0.093    4,352               0.011           0.00084
    boeing2   3,840       0.098    4,992               0.025           0.0049
    capri     53,248      1        stopped at 300,000  2.3             0.0079
    e226      14,336      0.32     41,088              0.34            0.0084
    israel    5,120       0.13     3,456               0.025           0.0062
    kb2       40,960      0.42     20,288              0.036           0.00074
    lotfi     16,384      0.3      136,384             0.73            0.0039
    sc105     3,584       0.091    3,264               0.009           0.00085
    sc205     20,480      0.35     21,952              0.093           0.002
    sc50a     1,408       0.081    1,088               0.0022          0.00038
    scfxm1    22,528      0.58     7,104               0.072           0.0095
    sctap1    5,632       0.27     2,752               0.043           0.0072
    share2b   65,536      0.82     40,896              0.12            0.0014
    standata  1,536       0.13     3,776               0.053           0.014

Runs on raw, unstandardised data with 6 users stopped after these iterations, each within a relative
1e-6 of Clarabel's optimal value. The data are LIBSVM's heart_scale, the Palmer penguins, and the
sets that come with scikit-learn.

    data           svm     logistic  lad    lasso
    heart_scale    896
    penguins       832               1,152  448
    wine           2,816   1,408
    breast cancer  4,608   2,048
    iris           1,152   448
    digits         40,960  9,216
    diabetes                         1,408  384
"""

import importlib.util
import resource
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

import mpiprox as mp
from benchmarks import instances
from benchmarks.harness import figure, measure, time_in
from benchmarks.programs import CAP, HAS_PDLP, TOLERANCE, pdlp, program_error
from mpiprox.engine.checkpointer import Checkpointer
from mpiprox.experiment.central_program import CentralProgram
from mpiprox.problems import classification, regression
from mpiprox.problems.gathered import GatheredProblem
from mpiprox.problems.linear_program import lp
from mpiprox.readers.mps import read_mps

_PENGUINS = ["bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]


def run(quick, data):
    """PDLP_PYTHON names an interpreter that has OR-Tools and SciPy; without it PDLP is left out."""
    with tempfile.TemporaryDirectory() as folder:
        files = sorted(data.resolve().rglob("*.mps*")) if data else []
        programs = {file.name.split(".")[0]: str(file) for file in files}
        programs = programs or {"packing": instances.linear_program(Path(folder, "lp.mps"), 60, 20)}
        found = measure(1, "solver.on_programs", files=programs, folder=folder, quick=quick)
        found += measure(
            1, "solver.on_data", data=str(data.resolve()) if data else "", folder=folder
        )
        found += _large_svms(Path(folder), 500 if quick else 100_000)
    return {"figures": found}


def _solved(problem, rounds=1):
    """The run, and its median seconds."""
    spans = []
    settings = {"network": "ring", "algorithm": "pdhg", "tolerance": TOLERANCE, "iterations": CAP}
    for _ in range(rounds):
        with time_in(Checkpointer, "save") as saving:
            began = time.perf_counter()
            result = mp.Experiment(problem, **settings).run()
            spans.append(time.perf_counter() - began - sum(saving))
    return result["pdhg"], statistics.median(spans)


def _clarabel(problem, rounds=1):
    """Its optimal value and median seconds at our tolerance, without CVXPY's translation."""
    program = CentralProgram(GatheredProblem(problem)).program
    tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], TOLERANCE)
    spans = []
    for _ in range(rounds):
        program.solve("CLARABEL", warm_start=False, max_threads=1, **tolerances)
        spans.append(program.solver_stats.solve_time)
    return program.value, statistics.median(spans)


def _stopped(ours):
    return ours.status == "optimality-conditions-met"


def on_programs(files, folder, quick):
    found, rounds = [], 1 if quick else 5
    by_users = {users: [] for users in ((4,) if quick else (4, 16, 48))}
    for name, file in files.items():
        program, best = read_mps(Path(file)), mp.solve_centrally(lp(Path(file), 1))
        if program.hessian is not None:
            print(f"{name} is not linear, and is left out")
            continue
        if best.status != "optimal":
            print(f"{name} is {best.status}, and is left out")
            continue
        peer = pdlp(program, Path(folder), rounds) if HAS_PDLP else {}
        for users, rows in by_users.items():
            ours, seconds = _solved(lp(Path(file), users), rounds if users == 4 else 1)
            error = max(program_error(program, x, best.value) for x in ours.x[:, 0])
            details = {"stopped": _stopped(ours), "worst user's error": error, "s": seconds}
            if users == 4:
                details |= {f"PDLP {key}": value for key, value in peer.items()}
                details["Clarabel s"] = _clarabel(lp(Path(file), 1), rounds)[1]
            found.append(figure(f"{name}, {users} users: iterations", ours.iterations, **details))
            ratios = (
                [ours.iterations / peer["iterations"], seconds / peer["seconds"]] if peer else []
            )
            rows.append([_stopped(ours) and error < 1e-4, *ratios])
    for users, rows in by_users.items():
        solved, *ratios = np.array(rows, dtype=float).T
        wanted = (14 * len(solved) // 15, 2.5, 5) if users == 4 else (None, None, None)
        found.append(
            figure(f"{users} users: solved of {len(solved)}", solved.sum(), at_least=wanted[0])
        )
        for what, each, limit in zip(("iterations", "seconds"), ratios, wanted[1:], strict=False):
            mean = statistics.geometric_mean(each)
            found.append(figure(f"{users} users: {what} against PDLP", mean, at_most=limit))
    return found


def _data_problems(data, folder):
    if data and (heart := Path(data, "heart_scale")).exists():
        yield "svm, heart_scale", classification.svm(heart, 6, slack=False)
    if data and (penguins := Path(data, "penguins.csv")).exists():
        lines = [line for line in penguins.read_text().splitlines() if "NA" not in line.split(",")]
        (complete := Path(folder, "penguins.csv")).write_text("\n".join(lines))
        yield (
            "svm, penguins",
            classification.svm(complete, 6, slack=False, target="sex", features=_PENGUINS),
        )
        for fit in regression.lad, regression.lasso:
            columns = {"target": _PENGUINS[0], "features": _PENGUINS[1:]}
            yield f"{fit.__name__}, penguins", fit(complete, 6, **columns)
    if data and importlib.util.find_spec("sklearn"):
        from sklearn import datasets

        for name in "wine", "breast_cancer", "iris", "digits":
            x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
            np.savez(file := Path(folder, f"{name}.npz"), X=x, y=y)
            yield f"svm, {name}", classification.svm(file, 6, slack=False, positive=1)
            yield f"logistic, {name}", classification.logistic(file, 6, positive=1)
        x, y = datasets.load_diabetes(return_X_y=True, scaled=False)
        np.savez(file := Path(folder, "diabetes.npz"), X=x, y=y)
        for fit in regression.lad, regression.lasso:
            yield f"{fit.__name__}, diabetes", fit(file, 6)
    yield "lasso, random", regression.lasso(Path(instances.regression(Path(folder, "fit.npz"))), 6)


def on_data(data, folder):
    found = []
    for name, problem in _data_problems(data, folder):
        (ours, seconds), best = _solved(problem), mp.solve_centrally(problem)
        gap = ours.metrics["objective"] / best.value - 1
        iterations = ours.iterations if _stopped(ours) and gap <= TOLERANCE else np.inf
        details = {"gap": gap, "s": seconds, "Clarabel s": _clarabel(problem)[1]}
        found.append(figure(f"{name}: iterations", iterations, at_most=10_000, **details))
    return found


def _large_svms(folder, rows):
    """Each in a process of its own, for its peak memory."""
    small, large = (
        measure(
            1,
            "solver.large_svm",
            file=instances.classification(folder / "svm.npz", n, 50),
            central=n == rows,
        )
        for n in (rows, 10 * rows)
    )
    name = f"svm of {rows:,} × 50"
    return [
        figure(f"{name}, against Clarabel", small["Clarabel s"] / small["s"], at_least=15, **small),
        figure("seconds for ten times the rows", large["s"] / small["s"], **large),
        figure("memory for ten times the rows", large["MB"] / small["MB"]),
    ]


def large_svm(file, central):
    problem = classification.svm(Path(file), 8, slack=False)
    ours, seconds = _solved(problem)
    if not _stopped(ours):
        raise SystemExit(f"the large SVM was not solved: {ours.message}")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    found = {"iterations": ours.iterations, "s": seconds, "MB": peak}
    if central:
        value, seconds = _clarabel(problem)
        found |= {"gap": ours.metrics["objective"] / value - 1, "Clarabel s": seconds}
    return found
