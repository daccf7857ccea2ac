import io
import pickle

import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchrecon as tr


def load(folder):
    return EventAccumulator(str(folder), {"scalars": 0, "images": 0}).Reload()


@pytest.mark.parametrize("shape", [(40,), (20, 24), (6, 12, 12)])
@pytest.mark.parametrize("batch", [(), (50,)])
def test_every_iteration_is_logged(shape, batch):
    A = tr.Convolution(tr.gaussian_kernel([1] * len(shape)))
    x, logger = torch.rand(*batch, *shape), tr.TensorBoardLogger("run")
    result = tr.FISTA(A, max_iter=130, tol=0).solve(A(x), truth=x, callbacks=[logger])
    log = load("run")
    for tag, trace in result.history.items():
        assert [event.step for event in log.Scalars(tag)] == list(range(1, 131))
        np.testing.assert_allclose(
            [e.value for e in log.Scalars(tag)], trace.reshape(130, -1).mean(1), rtol=1e-5
        )
    assert len(log.Tags()["scalars"]) == (20 if batch else 5)
    assert log.Images("x")[-1].step == 130
    assert b"FISTA" in log.Tensors("settings")[0].tensor_proto.string_val[0]
    assert pickle.loads(pickle.dumps(logger)).logdir == logger.logdir


def test_pictures_keep_the_order_of_brightness():
    y = torch.linspace(-300, 900, 200).reshape(10, 20)
    tr.ISTA(tr.Convolution([[1.0]]), lam=0).solve(y, callbacks=[tr.TensorBoardLogger("run")])
    pixels = np.asarray(Image.open(io.BytesIO(load("run").Images("x")[-1].encoded_image_string)))
    assert (np.diff(pixels.ravel().astype(int)) > 0).all()


def test_the_callers_writer_takes_solves_beside_its_own_curves():
    from torch.utils.tensorboard import SummaryWriter

    problem, writer = tr.problems.blurred_spikes(), SummaryWriter("run")
    logger = tr.TensorBoardLogger(writer, prefix="validation")
    for _ in range(2):
        result = tr.FISTA(problem.operator, max_iter=7).solve(problem.y, callbacks=[logger])
    writer.add_scalar("loss", 1.0, 0)
    writer.close()
    events = EventAccumulator("run").Reload()
    assert {"loss", "validation/l1", "validation/2/l1"} <= set(events.Tags()["scalars"])
    assert "validation/x" in events.Tags()["images"]
    logged = [event.value for event in events.Scalars("validation/residual")]
    assert logged == pytest.approx(result.history["residual"].tolist())


@pytest.mark.parametrize("shape", [(64,), (32, 32), (8, 32, 32)])
def test_particles_are_drawn_over_the_data_at_every_iteration(shape):
    A = tr.Convolution(tr.gaussian_kernel([1.5] * len(shape)))
    position = 0.75 * torch.tensor(shape) - 0.5
    y = A.render(position.expand(2, 1, -1), torch.tensor([[1.0], [0.0]]), shape)
    result = tr.ParticleFlow(A).solve(y, callbacks=[tr.TensorBoardLogger("run", problems=1)])
    log = load("run")
    assert [event.value for event in log.Scalars("spikes")] == [0.5] * result.iterations
    assert len(log.Images("particles")) == result.iterations
    pixels = np.asarray(Image.open(io.BytesIO(log.Images("particles")[-1].encoded_image_string)))
    columns = np.nonzero(pixels[..., 0] != pixels[..., 1])[1]
    assert columns.mean() / pixels.shape[1] == pytest.approx(0.75, abs=0.01)
