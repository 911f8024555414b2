import math

import numpy as np
import pytest
import torch

from cajal_onnx.experiments import evaluation, networks, schedule
from cajal_onnx.experiments.settings import Request
from cajal_onnx.experiments.tasks import task_for


def blurred(image, times):
    for _ in range(times):
        image = np.stack(
            [row + 0.7 * (image[max(y - 1, 0) : y + 2].max(0) - row) for y, row in enumerate(image)]
        )
    return image


@pytest.mark.parametrize("name", ["blur", "cond-blur"])
def test_image_targets(few, name):
    batch = evaluation.held_out(task_for(name, 1), few.test)
    for image, digit, target in zip(few.test.images, few.test.labels, batch.target, strict=True):
        times = 0 if name == "cond-blur" and digit % 2 == 0 else digit
        np.testing.assert_allclose(target, blurred(image / 255 * 2 - 1, times), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "gate"),
    [("xor", lambda a, b: a != b), ("eq", lambda a, b: a == b), ("and", min), ("or", max)],
)
def test_gates_pair_the_halves_and_put_true_first(few, name, gate):
    batch = evaluation.held_out(task_for(name, 2), few.test)
    even = few.test.labels % 2 == 0
    assert batch.target.tolist() == [
        0 if gate(a, b) else 1 for a, b in zip(even[:20], even[20:], strict=True)
    ]
    np.testing.assert_allclose(batch.inputs["right"], few.test.images[20:] / 127.5 - 1, atol=1e-6)


def test_an_epoch_of_sums_uses_each_image_once(few):
    settings = Request("sum", "d", digits=4, batch_size=16).settle(few)
    batches = [task_for("sum", 4).batch(few.train, schedule.examples_at(step, settings)) for step in range(4)]
    assert (
        len({image.numpy().tobytes() for batch in batches for image in batch.inputs["images"].flatten(0, 1)})
        == 200
    )
    assert sum(batch.target.sum() for batch in batches) == few.train.labels.sum()
    assert schedule.examples_at(4, settings).tolist() != schedule.examples_at(0, settings).tolist()


def test_one_exact_image_inflates_mean_psnr_but_not_pooled():
    target = torch.zeros(2, 28, 28)
    measures = task_for("blur", 1).measures(target + torch.tensor([0.0, 0.2])[:, None, None], target)
    assert measures == pytest.approx(
        {"loss": 0.1, "pooled_psnr": 10 * math.log10(4 / 0.02), "mean_psnr": (10 * math.log10(4e10) + 20) / 2}
    )


def test_records_are_dense_early_and_regular_after():
    recorded = [step for step in range(451) if schedule.is_recorded(step, 450)]
    assert recorded == [*range(0, 201, 20), 300, 400, 450]


@pytest.mark.parametrize("make", [networks.image_network, networks.ResidualStep])
def test_fast_training_paths_match_the_exported_convolutions(make):
    torch.manual_seed(0)
    network = make().double()
    for weight in network.parameters():
        torch.nn.init.normal_(weight, std=0.1)
    images = torch.randn(3, 28, 28, dtype=torch.float64)
    fast, plain = network.train()(images), network.eval()(images)
    torch.testing.assert_close(fast, plain)
    torch.testing.assert_close(
        *(torch.autograd.grad(out.square().sum(), list(network.parameters())) for out in (fast, plain))
    )
