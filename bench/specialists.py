"""Solves each model with a specialised native solver. Each solve_* or fit_* function returns (seconds, objective)."""
import json
import sys
from timeit import default_timer

import numpy as np
from scipy import sparse


def measure_seconds(call):
    start_time = default_timer()
    value = call()
    return default_timer() - start_time, value


def solve_conic(P, q, equations=(), inequalities=(), cone=None):
    """Runs Clarabel with tolerance 1e-10, and returns the solve time that it reports and the objective.

    P is the Hessian's diagonal. Each constraint is (A, b), with b − Ax zero, nonnegative, or in a second-order cone.
    """
    import clarabel

    blocks = [(*pair, clarabel.ZeroConeT) for pair in equations]
    blocks += [(*pair, clarabel.NonnegativeConeT) for pair in inequalities]
    blocks += [(*cone, clarabel.SecondOrderConeT)] if cone else []
    A = sparse.vstack([sparse.csr_matrix(rows) for rows, _, _ in blocks], format="csc")
    b = np.concatenate([np.broadcast_to(bound, rows.shape[0]) for rows, bound, _ in blocks]).astype(float)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    cones = [cone_type(rows.shape[0]) for rows, _, cone_type in blocks]
    solution = clarabel.DefaultSolver(sparse.diags(P, format="csc"), q, A, b, cones, settings).solve()
    return solution.solve_time, solution.obj_val


def solve_portfolio(
    factor, diagonal, q, sectors, max_sector_weight, max_asset_weight, current_holdings=None, cost=0, max_risk=None
):
    """The variables are the holdings, the factor exposures and, given current_holdings, the absolute trade sizes."""
    n, k = factor.shape
    trade_count = 0 if current_holdings is None else n
    identity = sparse.eye(n + k + trade_count, format="csr")
    x, exposure, trade = identity[:n], identity[n : n + k], identity[n + k :]
    equations = [(sparse.csr_matrix(factor.T) @ x - exposure, 0), (np.ones((1, n)) @ x, 1)]
    inequalities = [(-x, 0), (x, max_asset_weight), (sparse.csr_matrix(sectors) @ x, max_sector_weight)]
    if trade_count:
        inequalities += [(x - trade, current_holdings), (-x - trade, -current_holdings)]
    P = np.r_[diagonal, np.ones(k), np.zeros(trade_count)]
    linear_cost = np.r_[q, np.zeros(k), np.full(trade_count, cost)]
    if max_risk is None:
        return solve_conic(P, linear_cost, equations, inequalities)
    hessian_sqrt = sparse.vstack([sparse.csr_matrix((1, n + k)), sparse.diags(np.sqrt(P))])
    return solve_conic(0 * P, linear_cost, equations, inequalities, (hessian_sqrt, np.r_[max_risk, np.zeros(n + k)]))


def solve_linear_svm(factor, labels):
    n, k = factor.shape
    x, normal = sparse.eye(n, n + k), sparse.eye(k, n + k, n)
    equations = [(sparse.csr_matrix(factor.T) @ x - normal, 0), (labels[None] @ x, 0)]
    return solve_conic(np.r_[np.zeros(n), np.ones(k)], np.r_[-np.ones(n), np.zeros(k)], equations, [(-x, 0), (x, 1)])


def solve_total_variation(image, weight):
    grid_size = len(image)
    difference = sparse.eye(grid_size - 1, grid_size, 1) - sparse.eye(grid_size - 1, grid_size)
    identity = sparse.eye(grid_size)
    D = sparse.vstack([sparse.kron(difference, identity), sparse.kron(identity, difference)])
    m, n = D.shape
    inequalities = [(sparse.hstack([sign * D, -sparse.eye(m)]), 0) for sign in (1, -1)]
    return solve_conic(np.r_[np.ones(n), np.zeros(m)], np.r_[-image.ravel(), np.full(m, weight)], (), inequalities)


def solve_quantile_regression(A, b, quantile):
    m, n = A.shape
    slopes = (-quantile, 1 - quantile)
    inequalities = [(sparse.hstack([slope * A, -sparse.eye(m)]), slope * b) for slope in slopes]
    return solve_conic(np.zeros(n + m), np.r_[np.zeros(n), np.ones(m)], (), inequalities)


def fit_libsvm(points, targets, C, gamma, epsilon=None):
    """Trains an RBF support vector classifier, or an epsilon-insensitive regressor if epsilon is given."""
    from sklearn import metrics, svm

    estimator = svm.SVC() if epsilon is None else svm.SVR(epsilon=float(epsilon))
    estimator.set_params(C=float(C), gamma=float(gamma), tol=1e-8, cache_size=1000)
    seconds, model = measure_seconds(lambda: estimator.fit(points, targets))
    x = model.dual_coef_[0]
    quadratic_form = x @ metrics.pairwise.rbf_kernel(model.support_vectors_, gamma=float(gamma)) @ x
    return seconds, quadratic_form / 2 - x @ targets[model.support_] + (epsilon or 0) * np.abs(x).sum()


def fit_kernel_ridge(points, targets, gamma, ridge):
    from sklearn.kernel_ridge import KernelRidge

    model = KernelRidge(alpha=float(ridge), kernel="rbf", gamma=float(gamma))
    seconds, _ = measure_seconds(lambda: model.fit(points, targets))
    return seconds, -targets @ model.dual_coef_ / 2


def solve_lasso_path(A, b, weights):
    """Returns the time of the whole path, and the objective at weights[-1]."""
    from sklearn.linear_model import lasso_path

    A_column_major = np.asfortranarray(A)
    seconds, path = measure_seconds(
        lambda: lasso_path(A_column_major, b, alphas=weights / len(b), tol=1e-10, max_iter=100_000)
    )
    x = path[1][:, -1]
    return seconds, np.sum((A @ x - b) ** 2) / 2 + weights[-1] * np.abs(x).sum()


def solve_daqp(P, q, G, b):
    """Solves one QP per row of P, q, G and b. Returns the mean time that DAQP reports, and the last objective."""
    from daqp import solve

    n, m = q.shape[1], b.shape[1]
    total_seconds = 0
    for k in range(len(q)):
        program = P[k].reshape(n, n), q[k], G[k].reshape(m, n), b[k], np.full(m, -1e30), np.zeros(m, np.intc)
        runs = [solve(*program, iter_limit=100_000) for _ in range(1 + 2000 // n**2)]
        total_seconds += min(run[3]["setup_time"] + run[3]["solve_time"] for run in runs)
    return total_seconds / len(q), runs[0][1]


def solve_anderson(A, q, radius, residual_tolerance, depth):
    """Anderson acceleration of z <- P(z) - step * (A P(z) + q), on the ball of `radius`, or on [-1, 1]^n if that is 0.

    Stops once F plus a normal of the set has a norm below residual_tolerance. Returns the time and the norm of x.
    """
    step, depth, n = 0.7, int(depth), len(q)

    def project(z):
        return z * min(1, radius / (np.linalg.norm(z) or 1)) if radius else np.clip(z, -1, 1)

    def iterate():
        residual_differences, image_differences = np.zeros((2, depth, n))
        gram = np.zeros((depth, depth))
        image = residual = z = -step * q
        for k in range(20_000):
            x = project(z)
            previous_image, previous_residual = image, residual
            image = x - step * (A @ x + q)
            residual = image - z
            if np.linalg.norm(residual) <= step * residual_tolerance:
                return np.linalg.norm(x)
            index, count = k % depth, min(k + 1, depth)
            residual_differences[index] = residual - previous_residual
            image_differences[index] = image - previous_image
            gram[index] = gram[:, index] = residual_differences @ residual_differences[index]
            system = gram[:count, :count] * (1 + 1e-10 * np.eye(count))
            z = image - np.linalg.solve(system, residual_differences[:count] @ residual) @ image_differences[:count]
        raise RuntimeError("Anderson acceleration did not converge in 20,000 iterations")

    return measure_seconds(iterate)


data_directory, name = sys.argv[1:]
with open(f"{data_directory}/shapes.json") as file:
    data = {key: np.fromfile(f"{data_directory}/{key}").reshape(shape) for key, shape in json.load(file).items()}
start_time, runs = default_timer(), []
while not runs or (len(runs) < 5 and default_timer() - start_time < 2):
    runs.append(globals()[name](**data))
seconds, objective = min(runs)
print(json.dumps({"ms": 1000 * seconds, "objective": float(objective)}))
