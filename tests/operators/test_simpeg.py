"""SimPEG's simulations, against its own predictions and sensitivities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesinv as bi
from bayesinv.errors import InputError
from bayesinv.operators.simpeg import from_simpeg

simpeg = pytest.importorskip("simpeg")
discretize = pytest.importorskip("discretize")


def survey_of_gravity(mesh, mapping):
    from simpeg.potential_fields import gravity

    active = mesh.cell_centers[:, 2] < -10 + 0.1 * mesh.cell_centers[:, 0]
    stations = np.c_[np.random.default_rng(0).uniform(0, 80, (9, 2)), np.full(9, 5.0)]
    survey = gravity.Survey(gravity.SourceField([gravity.Point(stations)]))
    return gravity.Simulation3DIntegral(mesh, survey=survey, active_cells=active, rhoMap=mapping(nP=int(active.sum())))


@pytest.mark.parametrize("kind", ["tensor", "tree"])
def test_gravity_is_linear_on_its_active_cells(kind):
    if kind == "tensor":
        mesh = discretize.TensorMesh([[20.0] * 4, [10, 30, 40.0], [20, 10, 5, 5.0]], origin="00N")
    else:
        mesh = discretize.TreeMesh([[10.0] * 8] * 3, origin="00N", diagonal_balance=True)
        mesh.refine_points([[40, 40, -15]], 3)
    simulation = survey_of_gravity(mesh, simpeg.maps.IdentityMap)
    forward = from_simpeg(simulation)
    places = forward.grid.points[:, ::-1] if kind == "tensor" else forward.grid.points
    assert_allclose(places, mesh.cell_centers[simulation.active_cells])
    assert_allclose(forward.grid.weights, mesh.cell_volumes[simulation.active_cells])
    data = simulation.dpred(density := np.exp(places[:, 2] / 30))
    assert_allclose(forward @ density, data, rtol=1e-5)
    problem = bi.Problem(simulation, data, noise=bi.noise.Gaussian(std=0.01), prior=bi.priors.Matern(length=30, std=1))
    assert_allclose(simulation.dpred(bi.posterior(problem).mean), data, atol=0.01)
    with pytest.raises(InputError, match="Make them agree"):
        from_simpeg(simulation, 3)
    assert not isinstance(from_simpeg(survey_of_gravity(mesh, simpeg.maps.ExpMap)), bi.operators.Operator)


def resistivity():
    from simpeg.electromagnetics.static import resistivity as dc

    mesh = discretize.TensorMesh([[10.0] * 8, [10.0] * 4], origin="0N")
    receivers = dc.receivers.Dipole(np.c_[[40.0, 50], [0, 0]], np.c_[[50.0, 60], [0, 0]])
    sources = [dc.sources.Dipole([receivers], np.r_[a, 0.0], np.r_[a + 10, 0.0]) for a in (10, 20)]
    return dc.Simulation2DNodal(mesh, survey=dc.Survey(sources), sigmaMap=simpeg.maps.ExpMap(mesh), nky=3), (4, 8)


def sounding():
    from simpeg.electromagnetics import natural_source as mt

    receivers = [mt.receivers.Impedance([[]], component=part) for part in ("real", "imag")]
    survey = mt.Survey([mt.sources.Planewave(receivers, frequency) for frequency in (1, 10, 100)])
    return mt.Simulation1DRecursive(survey=survey, sigmaMap=simpeg.maps.ExpMap(nP=3), thicknesses=[300, 100.0]), (3,)


@pytest.mark.parametrize("make", [resistivity, sounding])
def test_a_nonlinear_simulation_gives_its_derivatives_whatever_it_solved_last(make):
    simulation, shape = make()
    forward = from_simpeg(simulation)
    assert forward.grid.shape == shape
    x, u = np.random.default_rng(0).normal([[-3], [0]], 0.3, (2, forward.grid.size))
    slope = (simulation.dpred(x + 1e-3 * u) - simulation.dpred(x - 1e-3 * u)) / 2e-3
    assert_allclose((forward(x + 1e-6 * u) - forward(x - 1e-6 * u)) / 2e-6, slope, rtol=1e-4)
    data = forward(x)
    jacobian = forward.linearize(x)
    simulation.dpred(x + 1)
    assert_allclose(jacobian @ u, slope, rtol=1e-5)
    assert jacobian.adjoint(data) @ u == pytest.approx(data @ slope, rel=1e-5)
    noise, prior = bi.noise.Gaussian(std=0.01 * np.abs(data)), bi.priors.Gaussian(mean=-3, std=0.3)
    fit = bi.map_estimate(bi.Problem(simulation, data, noise=noise, prior=prior))
    assert_allclose(simulation.dpred(fit.x.ravel()), data, rtol=0.02)
