"""Times a native solver on the problem that native.ts wrote to data_directory. The last output line is {"ms", "x"}."""
import json
import sys
from timeit import default_timer

import numpy as np

data_directory, peer, upper = sys.argv[1], sys.argv[2], float(sys.argv[3])
q = np.fromfile(data_directory + "/q")
n = q.size
A = np.fromfile(data_directory + "/A").reshape(n, n)
ITERATION_COUNT = max(50, 10**8 // n**2)


def prepare_numpy():
    def run_solver():
        x = np.zeros(n)
        for k in range(ITERATION_COUNT):
            x -= (1e-3 / (k + 1)) * (A.dot(x) + q)
            norm = np.sqrt(x.dot(x))
            if norm > 1:
                x /= norm
        return x

    return run_solver


def prepare_scipy():
    from scipy import optimize

    def compute_value_and_gradient(x):
        gradient = A.dot(x) + q
        return x.dot(gradient + q) / 2, gradient

    bounds = optimize.Bounds(np.zeros(n), np.full(n, upper))
    settings = dict(jac=True, method="L-BFGS-B", bounds=bounds, options=dict(ftol=0, gtol=1e-7))
    return lambda: optimize.minimize(compute_value_and_gradient, np.zeros(n), **settings).x


def prepare_cholesky():
    from scipy import linalg

    return lambda: linalg.cho_solve(linalg.cho_factor(A.T, check_finite=False), -q, check_finite=False)


def prepare_libsvm():
    from sklearn import svm

    classifier = svm.SVC(C=upper, kernel="precomputed", tol=1e-8, cache_size=1000)
    return lambda: classifier.fit(A, q).dual_coef_[0]


# Defined at module level to prevent garbage collection, because Siconos keeps no reference to its callbacks.
def fill_operator(_, x, out):
    np.copyto(out, A.dot(x) + q)


def fill_jacobian(_, x, out):
    np.copyto(out, A)


def prepare_siconos():
    from siconos import numerics

    if peer == "Siconos PGS":
        solver, run_driver = numerics.SICONOS_LCP_PGS, numerics.linearComplementarity_driver
        problem = numerics.LCP(A, q)
    else:
        solver, run_driver = numerics.SICONOS_VI_BOX_QI, numerics.variationalInequality_driver
        problem = numerics.VI(n, fill_operator)
        problem.set_compute_nabla_F(fill_jacobian)
        problem.set_box_constraints(np.zeros(n), np.full(n, upper))

    def run_solver():
        options = numerics.SolverOptions(solver)
        options.iparam[0] = 5000
        options.dparam[0] = 1e-10
        x = np.zeros(n)
        run_driver(problem, x, np.zeros(n), options)
        return x

    return run_solver


PEERS = {"NumPy": prepare_numpy, "SciPy L-BFGS-B": prepare_scipy, "Cholesky": prepare_cholesky, "LIBSVM": prepare_libsvm}
run_solver = PEERS.get(peer, prepare_siconos)()
times_seconds = []
while len(times_seconds) < 3 or sum(times_seconds) < 0.5:
    start_time = default_timer()
    solution = run_solver()
    times_seconds.append(default_timer() - start_time)
print(json.dumps({"ms": 1000 * min(times_seconds) / (ITERATION_COUNT if peer == "NumPy" else 1), "x": list(solution)}))
