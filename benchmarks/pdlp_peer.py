"""Solve the program in an .npz file with PDLP, print its iterations and seconds, and save its x.

It runs by itself, because OR-Tools and highspy cannot be loaded into one process.
"""

import json
import statistics
import sys
import time

import numpy as np
import scipy.sparse
from ortools.pdlp import solve_log_pb2, solvers_pb2
from ortools.pdlp.python import pdlp

file, tolerance = sys.argv[1], float(sys.argv[2])
cap, rounds, threads = map(int, sys.argv[3:])
arrays = np.load(file)
program = pdlp.QuadraticProgram()
program.objective_vector, program.objective_offset = arrays["cost"], float(arrays["offset"])
if arrays["squares"].any():
    program.set_objective_matrix_diagonal(arrays["squares"])
stored = arrays["values"], arrays["columns"], arrays["ends"]
shape = arrays["row_bounds"].shape[1], len(arrays["cost"])
program.constraint_matrix = scipy.sparse.csr_matrix(stored, shape=shape).tocsc()
program.constraint_lower_bounds, program.constraint_upper_bounds = arrays["row_bounds"]
program.variable_lower_bounds, program.variable_upper_bounds = arrays["column_bounds"]

settings = solvers_pb2.PrimalDualHybridGradientParams(num_threads=threads)
settings.termination_criteria.iteration_limit = cap
criteria = settings.termination_criteria.simple_optimality_criteria
criteria.eps_optimal_absolute = criteria.eps_optimal_relative = tolerance

spans = []
for _ in range(rounds):
    began = time.perf_counter()
    result = pdlp.primal_dual_hybrid_gradient(program, settings)
    spans.append(time.perf_counter() - began)
np.save(file.removesuffix(".npz") + ".npy", result.primal_solution)
log = result.solve_log
found = {"iterations": log.iteration_count, "seconds": statistics.median(spans)}
found["stopped"] = log.termination_reason == solve_log_pb2.TERMINATION_REASON_OPTIMAL
print(json.dumps(found))
