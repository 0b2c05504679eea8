"""The other libraries' side of the speed table: `python peers.py JOB RESULT`, in the peer's own environment.

`speed.py` writes JOB, a pickled dictionary of plain arrays, and reads RESULT. A sampler returns its draws of the two
log stds and the watched components of `x`, as `(chain, draw, 18)`. It starts from draws of the posterior,
free of charge, and keeps what it has when its time is up.
"""

import pickle
import sys
import time
from pathlib import Path

import numpy as np
from scipy import sparse


def _products(job):
    A, shape = job["matrix"], job["shape"]
    if not job["separable"]:
        transpose = A.T
        return (lambda x: A @ x), (lambda y: transpose @ y)
    return (lambda x: (A @ x.reshape(shape) @ A.T).ravel()), (lambda y: (A.T @ y.reshape(shape) @ A).ravel())


def cuqipy(job):
    """One Gibbs chain: `LinearRTO`, with the job's `settings`, and conjugate draws of the precisions."""
    import cuqi
    from cuqi.distribution import GMRF, Gamma, Gaussian, JointDistribution
    from cuqi.sampler import Conjugate, HybridGibbs, LinearRTO

    began, n, m = time.perf_counter(), int(np.prod(job["shape"])), len(job["data"])
    np.random.seed(job["chain"])  # noqa: NPY002 - CUQIpy draws from the global generator
    first_x, first_noise, first_prior = job["starts"][job["chain"]]
    boundary = {"free": "neumann"}.get(job["boundary"], job["boundary"])
    (apply, adjoint), shape = _products(job), job["shape"]
    geometry = cuqi.geometry.Image2D(shape) if len(shape) > 1 else n
    model = cuqi.model.LinearModel(lambda x: apply(x.ravel()), lambda y: adjoint(y).reshape(shape), m, geometry)
    d, s = Gamma(1, job["rate"], name="d"), Gamma(1, job["rate"], name="s")
    x = GMRF(np.zeros(n), lambda d: d, bc_type=boundary, geometry=geometry, name="x")
    y = Gaussian(model @ x, prec=lambda s: s, name="y")
    steps = {
        "x": LinearRTO(initial_point=first_x, **job["settings"]),
        "d": Conjugate(initial_point=np.array([first_prior**-2])),
        "s": Conjugate(initial_point=np.array([first_noise**-2])),
    }
    gibbs, rows = HybridGibbs(JointDistribution(d, s, x, y)(y=job["data"]), steps), []
    while time.perf_counter() - began < job["seconds"] or len(rows) < 4:
        gibbs.step()
        now = gibbs.current_samples
        rows.append(np.r_[-np.log(np.r_[now["s"], now["d"]]) / 2, np.asarray(now["x"])[job["watched"]]])
    return {"draws": np.array(rows)[None], "seconds": time.perf_counter() - began}


def _compiled(job):
    """The model written directly in PyMC."""
    import nutpie
    import pymc as pm
    import pytensor.sparse
    import pytensor.tensor as pt

    A, shape, boundary, n = job["matrix"], job["shape"], job["boundary"], int(np.prod(job["shape"]))
    first_x, first_noise, first_prior = job["starts"][0]
    with pm.Model() as model:
        s = pm.Gamma("s", 1, job["rate"], initval=first_noise**-2)
        d = pm.Gamma("d", 1, job["rate"], initval=first_prior**-2)
        x = pm.Flat("x", shape=shape, initval=first_x.reshape(shape))
        if boundary == "zero":
            jumps = [pt.diff(pt.concatenate([[0.0], x, [0.0]]))]
        else:
            jumps = [pt.roll(x, 1, axis) - x if boundary == "periodic" else pt.diff(x, axis=axis) for axis in (0, 1)]
        pm.Potential("prior", (n - (boundary != "zero")) * pt.log(d) / 2 - d * sum((j**2).sum() for j in jumps) / 2)
        if sparse.issparse(A):
            mean = pytensor.sparse.structured_dot(pytensor.sparse.as_sparse(sparse.csr_matrix(A)), x.reshape((n, 1)))
        else:
            mean = A @ x @ A.T if job["separable"] else A @ x
        pm.Normal("y", mean.ravel(), tau=s, observed=job["data"])
        pm.Deterministic("kept", pt.concatenate([-pt.log(pt.stack([s, d])) / 2, x.ravel()[job["watched"]]]))
    return nutpie.compile_pymc_model(model, var_names=["kept"], jitter_rvs=set())


def pymc(job):
    """Two chains of nutpie's NUTS."""
    import nutpie

    _compiled(job)  # this warms the compile cache
    began = time.perf_counter()
    compiled = _compiled(job)
    setup = time.perf_counter() - began
    run = nutpie.sample(
        compiled, draws=job["draws"], tune=job["tune"], chains=2, cores=2, seed=0, blocking=False, progress_bar=False
    )
    try:
        trace = run.wait(timeout=job["seconds"])
    except TimeoutError:
        trace = run.abort()
    seconds, note = time.perf_counter() - began, f"{setup:.1f} s of this is set-up"

    def finished(group):
        draws = np.asarray(trace[group]["kept"])
        return draws[:, np.isfinite(draws).all(axis=(0, 2))]

    draws = finished("posterior")
    if draws.shape[1] < 10:  # the warm-up took the time, so its draws have to serve
        return {"draws": finished("warmup_posterior"), "seconds": seconds, "note": f"still warming up; {note}"}
    return {"draws": draws, "seconds": seconds, "note": note}


def pytikhonov(job):
    """Tikhonov's solution by GCV: the median time of seven runs."""
    import pytikhonov

    times = []
    for _ in range(7):
        began = time.perf_counter()
        found = pytikhonov.gcvmin(pytikhonov.TikhonovFamily(job["matrix"], job["penalty"], job["data"]))
        times.append(time.perf_counter() - began)
    return {"x": np.asarray(found["x_lambdah"]), "seconds": float(np.median(times))}


if __name__ == "__main__":
    task = pickle.loads(Path(sys.argv[1]).read_bytes())
    peer = {"cuqipy": cuqipy, "pymc": pymc, "pytikhonov": pytikhonov}[task["peer"]]
    Path(sys.argv[2]).write_bytes(pickle.dumps(peer(task)))
