"""SimPEG's smooth inversion of a survey that `benchmarks.fields` has stored. It needs nothing of bayesinv.

It cools its regularization until the misfit is the number of readings. It is given the same
matrix, and is run with and without sensitivity weights; the better answer counts, with the time of that run alone.
"""

import sys
import time

import numpy as np
from discretize import TensorMesh
from simpeg import data, data_misfit, directives, inverse_problem, inversion, maps, optimization, regularization
from simpeg.simulation import LinearSimulation


def invert(stored: dict[str, np.ndarray], weighted: bool) -> tuple[float, float]:
    """The rms error, and the processor time."""
    began, A, active = time.process_time(), stored["A"], stored["active"]
    mesh = TensorMesh([np.full(n, step) for n, step in zip(active.shape[::-1], stored["steps"][::-1], strict=True)])
    simulation = LinearSimulation(model_map=maps.IdentityMap(nP=A.shape[1]), G=A)
    observed = data.Data(simulation.survey, stored["data"], noise_floor=float(stored["noise"]))
    penalty = regularization.WeightedLeastSquares(mesh, active_cells=active.reshape(-1))
    if weighted:
        sensitivity = np.linalg.norm(A, axis=0)
        penalty.set_weights(sensitivity=sensitivity / sensitivity.max())
    search = optimization.InexactGaussNewton(maxIter=40, cg_maxiter=50)
    problem = inverse_problem.BaseInvProblem(data_misfit.L2DataMisfit(observed, simulation), penalty, search)
    steps = [
        directives.BetaEstimate_ByEig(beta0_ratio=10, random_seed=0),
        directives.BetaSchedule(coolingFactor=2, coolingRate=1),
        directives.TargetMisfit(),
    ]
    x = inversion.BaseInversion(problem, steps).run(np.zeros(A.shape[1]))
    return float(np.sqrt(np.mean((x - stored["truth"]) ** 2))), time.process_time() - began


if __name__ == "__main__":
    arrays = dict(np.load(sys.argv[1]))
    error, seconds = min(invert(arrays, weighted) for weighted in (True, False))
    print(f"{seconds:.1f} | | {error:.4f} | no band")
