"""The fit of groups of point sources: against SciPy, against its definition, and its slopes."""

import numpy as np
import pytest
import torch
from scipy import optimize
from torch.testing import assert_close

import torchrecon as tr
from torchrecon.ops import gauss_newton
from torchrecon.ops.gauss_newton import Windows, fit_groups
from torchrecon.ops.point_sources import (
    AMPLITUDE,
    COLUMNS,
    PARAMETERS,
    POSITION,
    SHAPE,
    SHAPE_SPREAD,
    SIZE,
    mode_count,
    tabulate,
)

WIDTHS = (1.5, 1.2, 1.4)
SIDE = 11


def lopsided(offsets):
    """A Gaussian with a shoulder, so that a flipped axis would show. Offsets are in widths."""
    return np.exp(-(offsets**2).sum(-1) / 2) + 0.3 * np.exp(-((offsets - 0.8) ** 2).sum(-1) / 2)


def table(ndim, dtype=torch.float64):
    per_width = {1: 200, 2: 40, 3: 8}[ndim]
    line = np.arange(-5 * per_width, 6 * per_width) / per_width
    values = lopsided(np.stack(np.meshgrid(*[line] * ndim, indexing="ij"), -1))
    widths = WIDTHS[-ndim:]
    density = [per_width / width for width in widths]
    return tabulate(torch.tensor(values, dtype=dtype), [5 * per_width] * ndim, density, widths)


def grid(ndim):
    return np.argwhere(np.ones((1,) * (3 - ndim) + (SIDE,) * ndim)).astype(float)


def bounds(ndim):
    return torch.tensor(np.stack([grid(ndim).min(0), grid(ndim).max(0)], 1))


def problem(ndim, seed, spread, groups=6, size=3):
    """Groups with either sign, padding, holes and uneven noise; and a start near their truth."""
    random = np.random.default_rng(seed)
    truth = np.zeros((groups, size, COLUMNS))
    truth[..., AMPLITUDE] = random.uniform(50, 200, (groups, size))
    truth[..., AMPLITUDE] *= random.choice([1, 1, 1, -1, 0], (groups, size))
    centres = np.linspace(2, 8, size)[:, None]
    truth[..., SHAPE - ndim : SHAPE] = centres + random.uniform(-0.5, 0.5, (groups, size, ndim))
    modes = mode_count(ndim)
    spreads = spread * random.integers(0, 2, (groups, size, modes))
    truth[..., SHAPE_SPREAD : SHAPE_SPREAD + modes] = spreads
    truth[..., SHAPE : SHAPE + modes] = random.normal(0, spreads)
    points = torch.tensor(grid(ndim)).expand(groups, -1, -1)
    images = gauss_newton.jacobian(table(ndim), torch.tensor(truth), points)[:, :, AMPLITUDE]
    clean = (truth[..., AMPLITUDE, None] * images.numpy()).sum(1)
    noise = random.uniform(0.5, 2, clean.shape)
    weights = (random.random(clean.shape) > 0.05) / noise**2
    start = truth.copy()
    start[..., AMPLITUDE] *= random.uniform(0.7, 1.4, (groups, size))
    start[..., SHAPE - ndim : SHAPE] += random.uniform(-0.4, 0.4, (groups, size, ndim))
    start[..., SHAPE:PARAMETERS] = 0
    data = torch.tensor(random.normal(clean, noise))
    return torch.tensor(start), Windows(points, data, torch.tensor(weights))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("spread", [0, 0.1])
@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_the_cpu_version_gives_the_result_of_the_definition(ndim, spread, seed):
    start, windows = problem(ndim, seed, spread)
    for steps in (0, 1, 12):
        fast = fit_groups(table(ndim), start, windows, bounds(ndim), steps)
        with tr.ops.plain():
            plain = fit_groups(table(ndim), start, windows, bounds(ndim), steps)
        assert_close(fast, plain, rtol=1e-6, atol=1e-7)


def test_single_precision_far_from_the_origin_is_well_within_the_errors():
    start, windows = problem(2, 0, 0.1)
    exact = fit_groups(table(2), start, windows, bounds(2), 12)
    far = torch.tensor([0, 0, 1e6])
    start[..., POSITION:SHAPE] += far
    single = Windows((windows.points + far).float(), windows.data.float(), windows.weights.float())
    fit = fit_groups(table(2, torch.float32), start, single, bounds(2) + far[:, None], 12)
    fit.sources[..., POSITION:SHAPE] -= far
    assert (
        (fit.sources - exact.sources)[..., :PARAMETERS].abs() <= 0.05 * exact.errors + 1e-9
    ).all()


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_the_optimum_and_its_errors_are_scipys(ndim):
    points = grid(ndim)[:, -ndim:]

    def model(parameters):
        light = 0
        for amplitude, *position, size in parameters.reshape(2, -1):
            scales = np.exp(size * np.array([0, 1, 1]))[-ndim:]
            light += (
                amplitude * lopsided((points - position) / WIDTHS[-ndim:] / scales) / scales.prod()
            )
        return light

    def residuals(parameters):
        return np.r_[model(parameters) - data, parameters.reshape(2, -1)[:, -1] / 0.2]

    truth = np.array([[30, *[3.3] * ndim, 0.1], [20, *[6.6] * ndim, -0.1]])
    data = np.random.default_rng(ndim).normal(model(truth))
    best = optimize.least_squares(residuals, truth.ravel())
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    columns = [AMPLITUDE, *range(SHAPE - ndim, SHAPE), SIZE]
    start = torch.zeros(1, 2, COLUMNS, dtype=torch.float64)
    start[0, :, columns[:-1]] = torch.tensor(truth[:, :-1].round())
    start[..., SHAPE_SPREAD] = 0.2
    windows = Windows(
        *(torch.tensor(each)[None] for each in (grid(ndim), data, np.ones_like(data)))
    )
    fit = fit_groups(table(ndim), start, windows, bounds(ndim), 20)
    assert (np.abs(fit.sources[0, :, columns].numpy().ravel() - best.x) < 0.25 * errors).all()
    np.testing.assert_allclose(fit.errors[0, :, columns].ravel(), errors, rtol=0.06)
    assert fit.cost.item() == pytest.approx(2 * best.cost, abs=0.5)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_the_slopes_are_those_of_autograd(ndim):
    sources, windows = problem(ndim, 0, 0.1, groups=1, size=1)
    sources[..., AMPLITUDE] = 70
    sources[..., SHAPE : SHAPE + mode_count(ndim)] = 0.15

    def image(sources):
        unit = gauss_newton.jacobian(table(ndim), sources, windows.points)[0, 0, AMPLITUDE]
        return sources[0, 0, AMPLITUDE] * unit

    columns = [AMPLITUDE, *range(SHAPE - ndim, SHAPE + mode_count(ndim))]
    expected = torch.func.jacfwd(image)(sources)[:, 0, 0, columns].T
    assert_close(
        gauss_newton.jacobian(table(ndim), sources, windows.points)[0, 0, columns], expected
    )


def test_a_group_gives_the_same_alone_and_beside_others():
    start, windows = problem(2, 1, 0.1)
    together = fit_groups(table(2), start, windows, bounds(2), 12)
    alone = fit_groups(table(2), start[4:5], Windows(*(t[4:5] for t in windows)), bounds(2), 12)
    assert torch.equal(alone.sources[0], together.sources[4])
