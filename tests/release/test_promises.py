"""What released versions promise. Add to public.txt and stored/; never change what is there."""

import ast
import dataclasses
import graphlib
import json
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchrecon as tr

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
STORED = HERE / "stored" / "0.1.0"
REFERENCE = runpy.run_path(str(ROOT / "scripts" / "reference.py"))
# Each may import only from those after it.
LAYERS = [
    "cli",
    "pipeline io monitor learn",
    "problems metrics",
    "solvers",
    "noise terms",
    "operators",
    "ops",
]


def surface():
    for name, value in REFERENCE["public"]():
        yield REFERENCE["call"](name, value)
        yield from (f"{name}.{member}" for member in REFERENCE["members"](value))
        if dataclasses.is_dataclass(value):
            documented = re.findall(r"^ +(\w+): ", value.__doc__, re.MULTILINE)
            yield from (
                f"{name}.{f.name}"
                for f in dataclasses.fields(value)
                if f.name in documented or name.startswith(("problems", "metrics"))
            )
    yield from (f"torchrecon {name} {flag}" for name, flag, _ in REFERENCE["flags"]())


def is_kept(promised, present):
    """A signature may only grow at its end, or change a default as CHANGELOG.md says."""
    if promised.startswith("Convolution("):
        promised = promised.replace("boundary='zero'", "boundary=None")
    return promised in present or (
        promised.endswith(")") and any(line.startswith(promised[:-1] + ", ") for line in present)
    )


def test_public_names_signatures_and_flags():
    promised, present = (HERE / "public.txt").read_text().splitlines(), set(surface())
    assert [line for line in promised if not is_kept(line, present)] == []
    assert sorted(present - set(promised)) == [], "new public names belong in public.txt"


def stored_net():
    A = tr.Mask(torch.ones(8, 8)) @ tr.Convolution(torch.ones(3, 3))
    return tr.Unrolled(tr.PDEFPCBregman(A, penalty=tr.WeightedL1(torch.ones(8, 8))), 3)


def stored_modules():
    return torch.nn.ModuleList(
        [
            tr.Lasso(torch.zeros(3, 4), torch.tensor(1.0), penalty=tr.GroupL1([0] * 4)),
            tr.ISTA(tr.Fourier([True, False]).H, step=torch.tensor(1.0)),
            tr.Unrolled(tr.NewtonFlowTracker(tr.RudinShapiro((4, 4))), 2),
        ]
    )


def assert_is_whole(net, stored):
    """It holds each stored value, and has stayed a net of the first version."""
    now = net.state_dict()
    assert now["version"] == 1
    assert_close({key: now[key] for key in stored}, dict(stored), atol=0, rtol=0)


def assert_as_accurate(now, then, truth, name=""):
    """Within 0.1 dB, or to rounding."""
    new, old = ((x.detach() - truth).norm() for x in (now, then))
    assert now.shape == then.shape, name
    assert new <= 10 ** (0.1 / 20) * old + 1e-5 * truth.norm(), name


def test_a_stored_state_dict_and_checkpoint_fit_their_data_as_well():
    stored = torch.load(STORED / "state_dicts.pt", weights_only=True)
    stored_modules().load_state_dict(stored["modules"])
    first, second = stored_net(), stored_net()
    first.load_state_dict(stored["net"])
    optimizer = torch.optim.Adam(second.parameters())
    assert tr.load_checkpoint(STORED / "checkpoint.pt", net=second, optimizer=optimizer) == 5
    assert len(optimizer.state) == 5
    for net in (first, second):
        assert_is_whole(net, stored["net"])
        A = net.solver.operator
        assert_as_accurate(A(net(stored["y"])), A(stored["x"]), stored["y"])


NETS = runpy.run_path(str(HERE / "stored_nets.py"))


@pytest.mark.parametrize("name", NETS["NETS"])
def test_a_stored_net_of_each_solver_is_as_accurate(name):
    stored, (net, _) = torch.load(STORED / "nets.pt", weights_only=True)[name], NETS["build"](name)
    net.load_state_dict(stored["net"])
    assert_is_whole(net, stored["net"])
    assert_as_accurate(net(stored["y"]), stored["x"], tr.problems.spikes((12, 12), 3))


def test_the_stored_nets_of_the_second_release_are_as_accurate():
    stored = torch.load(HERE / "stored" / "0.2.0" / "nets.pt", weights_only=True)
    for name, (net, y) in NETS["adaptive_nets"]().items():
        net.load_state_dict(stored[name]["net"])
        assert_is_whole(net, stored[name]["net"])
        truth = torch.eye(20)[0] if y.ndim == 1 else tr.problems.spikes((2, 12, 12), 6)
        assert_as_accurate(net(stored[name]["y"]), stored[name]["x"], truth, name)


def test_the_stored_nets_for_images_are_as_accurate():
    stored = torch.load(HERE / "stored" / "0.3.0" / "nets.pt", weights_only=True)
    disc = tr.problems.moving_disc(1, size=32)[None]
    for name, (net, y) in NETS["image_nets"]().items():
        assert set(net.state_dict()) == {*stored[name]["keys"], "version"}, name
        net.load_state_dict(stored[name]["net"], strict=False)  # but for the shipped weights
        assert_is_whole(net, stored[name]["net"])
        # The coils' data was made from the other nets' data.
        truth = stored["variation"]["y"] if y.is_complex() else disc
        assert_as_accurate(net(stored[name]["y"]), stored[name]["x"], truth, name)


def test_the_nets_of_the_second_release_are_as_accurate_on_every_operator():
    stored = torch.load(HERE / "stored" / "0.2.0" / "operator_nets.pt", weights_only=True)
    NETS["solvers_with_tensors"]().load_state_dict(stored["solvers"])
    for name, net, _ in NETS["nets_on_operators"]():
        assert set(net.state_dict()) == {*stored[name]["keys"], "version"}, name
        with torch.no_grad():
            for theta in net.theta.values():
                theta.copy_(torch.linspace(-0.2, 0.2, len(theta)))
        truth = tr.problems.spikes((8, 8), 3)
        assert_as_accurate(net(stored[name]["y"]), stored[name]["x"], truth, name)


def test_a_net_keeps_its_version_when_it_is_saved_again_and_a_newer_one_is_refused():
    def build(boundary=None):
        A = tr.Convolution(torch.eye(3) / 3, boundary)
        return tr.Unrolled(tr.FISTA(A, 0.01), 3, prox=tr.shrink)

    old, again, y = build(), build(), torch.rand(8, 8)
    values = old.state_dict()
    old.load_state_dict(dict(old.named_parameters()), strict=False)
    assert values.pop("version") == old.state_dict()["version"] == 2
    old.load_state_dict(values)
    again.load_state_dict(old.state_dict())
    assert_close(again(y), build("zero")(y))
    assert not torch.allclose(again(y), build()(y), atol=0.01)
    with pytest.raises(ValueError, match="newer"):
        old.load_state_dict(values | {"version": torch.tensor(3)})


@pytest.mark.parametrize("ending", ["tif", "h5"])
def test_a_stored_result_of_the_second_release_opens_whole(ending):
    folder = HERE / "stored" / "0.2.0"
    table, image = (
        np.genfromtxt(folder / "s.csv", delimiter=",", names=True),
        tr.io.read(folder / f"x.{ending}"),
    )
    assert (image.data.shape, image.axes[-2:]) == ((2, 32, 32), "YX")
    assert image.spacing["X"] == pytest.approx(50)
    assert image.data.sum() == pytest.approx(table["amplitude"].sum(), rel=1e-5)


def test_the_columns_of_the_second_release_come_first(command):
    folder = HERE / "stored" / "0.2.0"
    words = "--kernel", folder / "psf.tif", "--spikes", "s.csv"
    assert command("deconvolve", folder / "x.tif", *words)[0] == 0
    assert Path("s.csv").read_text().startswith((folder / "s.csv").read_text().splitlines()[0])


def test_the_activity_the_table_and_the_kernel_of_the_third_release_still_serve(command):
    folder = HERE / "stored" / "0.3.0"
    activity = tr.io.read(folder / "activity.h5")
    assert (activity.axes, activity.spacing) == ("TQ", {"T": 0.05})
    assert activity.data[80:].argmax(0)[0] + 80 == 170
    then = np.genfromtxt(folder / "s.csv", delimiter=",", names=True)
    for kernel in folder / "kernel.npy", "calcium":
        words = folder / "cells.csv", "--kernel", kernel, "--spikes", "s.csv"
        assert command("deconvolve", *words)[0] == 0
        now = np.genfromtxt("s.csv", delimiter=",", names=True)
        assert now["t"][now["significance"] > 20] == pytest.approx(then["t"], abs=0.2)
    assert now.dtype.names[: len(then.dtype.names)] == then.dtype.names


def test_a_stored_tracker_goes_on():
    state = tr.TrackerState.load(STORED / "tracker.pt")
    frames = tr.problems.moving_disc(4, 0.3, size=24)
    tracker = tr.NewtonFlowTracker(A := tr.RudinShapiro((24, 24), 0.5), predictor="auto")
    assert_close(A(frames[2]), state.y)
    assert (
        tr.metrics.psnr(tracker.predict(state)[0], frames[3])
        > tr.metrics.psnr(state.x, frames[3]) + 3
    )
    assert tr.metrics.psnr(tracker.step(state, A(frames[3])).x, frames[3]) > 50


RESULTS = json.loads((STORED / "results.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", [name for name in RESULTS if name != "columns"])
def test_a_stored_result_opens_whole(name):
    then, now = RESULTS[name], tr.io.read(STORED / "results" / name)
    assert list(now.data.shape) == then["shape"]
    assert np.flatnonzero(now.data).tolist() == then["at"]
    assert now.data.ravel()[then["at"]].tolist() == then["values"]
    assert now.axes == then["axes"] or not then["axes"].strip("Q")
    for letter, size in then["spacing"].items():
        assert now.spacing[letter] == pytest.approx(size)
        assert now.origin.get(letter, 0) == pytest.approx(then["origin"].get(letter, 0))


@pytest.mark.parametrize("style", RESULTS["columns"])
def test_the_released_columns_come_first(command, style):
    words = [STORED / "results" / "x.tif", "--sigma", 1, "--table", style]
    if style == "named":
        words = [STORED / "results" / "x.csv", "--kernel", "ricker:0.1"]
    assert command("deconvolve", *words, "--spikes", "s.csv")[0] == 0
    assert Path("s.csv").read_text(encoding="utf-8-sig").startswith(RESULTS["columns"][style] + ",")


def test_a_stored_zarr_result_may_be_replaced(command):
    shutil.copytree(STORED / "results" / "x.zarr", "x.zarr")
    assert command("deconvolve", STORED / "results" / "x.tif", "--sigma", 1, "-o", "x.zarr")[0] == 0


def test_a_newer_file_is_refused():
    torch.save(torch.load(STORED / "checkpoint.pt", weights_only=True) | {"version": 99}, "new.pt")
    with pytest.raises(ValueError, match="newer"):
        tr.load_checkpoint("new.pt")


def test_imports_point_one_way():
    rank = {name: place for place, names in enumerate(LAYERS) for name in names.split()}
    for path in (ROOT / "torchrecon").rglob("*.py"):
        own = path.relative_to(ROOT / "torchrecon").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            other = (
                [*getattr(node, "module", "").split("."), ""][1]
                if isinstance(node, ast.ImportFrom)
                else ""
            )
            if (
                own in rank
                and other in rank
                and other != own
                and node.module.startswith("torchrecon")
            ):
                assert rank[other] > rank[own], f"{path} imports {node.module}"


def test_no_import_goes_in_a_circle():
    def module(path):
        return ".".join(path.relative_to(ROOT).with_suffix("").parts)

    paths = [path for path in (ROOT / "torchrecon").rglob("*.py") if path.stem != "__init__"]
    needs = {module(path): set() for path in paths}
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                names = {node.module, *(f"{node.module}.{each.name}" for each in node.names)}
                needs[module(path)] |= names & needs.keys()
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) == len(paths)


def test_a_solver_written_with_the_first_guides_private_names():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Stepped(tr.State):
        step: torch.Tensor

    class Landweber(tr.Solver):
        def init(self, y, x0=None):
            fields = self._first_fields(y, self.operator.adjoint(y), x0)
            return Stepped(**fields, step=torch.full_like(fields["gap"], 0.2))

        def step(self, state):
            x = state.x - state.step * self.operator.adjoint(state.residual)
            state = self._moved_to(state, x)
            return dataclasses.replace(state, gap=state.misfit)

        def _learnable(self):
            return ("step",)

    solver = Landweber(2 * torch.eye(2))
    assert_close(solver(torch.tensor([2.0, 6.0])), torch.tensor([1.0, 3.0]), atol=1e-4, rtol=0)
    assert list(tr.Unrolled(solver).learned()) == ["step"]


def test_a_solver_that_uses_the_other_helpers_of_the_released_base_class():
    class Landweber(tr.Solver):
        _default_max_iter = 7
        _default_tol = 0

        def __init__(self, operator, rate):
            super().__init__(operator)
            self._keep("rate", rate)

        def init(self, y, x0=None):
            y = self._data(y)
            return tr.State(**self._first_fields(y, self.operator.adjoint(y), x0))

        def step(self, state):
            gradient = self.operator.adjoint(state.residual)
            return self._moved_to(state, state.x - self.rate * gradient)

    solver = Landweber(torch.eye(2), torch.tensor(0.5))
    assert_close(solver([128, 256]), torch.tensor([127.0, 254.0]).double())
    assert (solver._ndim, solver._data_ndim) == (1, 1)
    assert "rate" in solver.state_dict()


@pytest.mark.parametrize("kind", [tr.ISTA, tr.FISTA, tr.FPCBregman, tr.PDEFPCBregman])
def test_a_subclass_of_a_solver_gets_its_own_step_and_reviews(kind):
    class Watched(kind):
        def step(self, state):
            calls.append("step")
            return super().step(state)

        def next_review(self, state):
            return min(super().next_review(state), state.iteration // 7 * 7 + 7)

        def review(self, state):
            calls.append(state.iteration)
            return super().review(state)

    calls = []
    problem = tr.problems.blurred_spikes((24, 24), 2, sigma=1.5, size=9, dtype=torch.float64)
    own, plain = (each(problem.operator, max_iter=15)(problem.y) for each in (Watched, kind))
    assert_close(own, plain)
    assert calls.count("step") == 15
    assert {7, 14} <= set(calls)


def test_an_operator_written_with_the_first_guides_hooks():
    class Doubled(tr.Operator):
        def forward(self, x):
            return 2 * x[..., :2]

        def _unknown(self, y):
            return y.new_zeros(*y.shape[:-1], 3)

        def _norm(self, shape, like):
            return like.new_tensor(2.5)

    A = Doubled(1)
    assert A.norm(torch.ones(3)) == 2.5
    x = tr.NumericalGradISTA(A, lam=0)(torch.tensor([2.0, 4.0]))
    assert_close(x, torch.tensor([1.0, 2.0, 0.0]), atol=1e-3, rtol=0)


def test_help_imports_nothing_heavy():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchrecon", "deconvolve", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--sigma" in run.stdout
    assert not re.search(r"\| +(torch|numpy|numba|scipy)$", run.stderr, re.MULTILINE)


def test_the_reference_is_current():
    assert (ROOT / "docs" / "reference.md").read_text(encoding="utf-8") == REFERENCE["page"]()
