"""Each program against its equation, and each exported file against the network that was trained."""

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from torch.nn import functional

from cajal_onnx.experiments import assembly, evaluation, training
from cajal_onnx.experiments.run_folder import RunFolder
from cajal_onnx.experiments.samples import Samples
from cajal_onnx.experiments.settings import IMAGE_TASKS, LOGIC_TASKS, Request
from cajal_onnx.experiments.tasks import GATES, task_for

# Exporting is slow, so these cover each network and each construct once.
PROGRAMS = [
    *(("blur", model) for model in ("d-residual", "t", "i")),
    ("cond-blur", "d-stable"),
    ("xor", "t"),
    *(("sum", model) for model in ("d", "i")),
]


@pytest.fixture
def assembled(few, monkeypatch):
    """The module, its holes' networks by name, and a batch of inputs."""

    def assemble(task, model, **settings):
        settled = Request(task, model, **settings).settle(few)
        torch.manual_seed(0)
        holes = {name: make() for name, make in assembly._network_makers(settled).items()}
        torch.nn.init.normal_(holes["step"].mix.weight, std=0.1)
        with monkeypatch.context() as patch:
            patch.setattr(assembly, "_network_makers", lambda _: {n: lambda h=h: h for n, h in holes.items()})
            module = assembly.assemble(settled)
        return module, holes, evaluation.held_out(task_for(task, settled.digits), few.test, 3).inputs

    return assemble


@pytest.mark.parametrize("task", IMAGE_TASKS)
@pytest.mark.parametrize("model", ["d", "d-stable", "d-residual"])
def test_iterating_models_follow_their_equation(assembled, task, model):
    module, holes, inputs = assembled(task, model)
    image = inputs["image"]
    count, even, kernel = (holes[name](image) for name in ("count", "even", "kernel"))
    if model == "d-stable":
        kernel = kernel / kernel.abs().sum((1, 2), keepdim=True).clamp(min=1)
    if model == "d-residual":
        count, even = (v - v.mean(1, keepdim=True) + 1 / v.shape[1] for v in (count, even))
    state, expected = image + 1, 0
    for weight in count.T:
        expected = expected + weight[:, None, None] * state
        if model == "d-residual":
            state = holes["step"](state)
        else:
            state = functional.conv2d(state[None], kernel[:, None], padding=6, groups=3)[0]
    if task == "cond-blur":
        expected = (even[:, 0] * count.sum(1))[:, None, None] * (image + 1) + even[
            :, 1, None, None
        ] * expected
    torch.testing.assert_close(
        module(**inputs), expected - 1, rtol=0, atol=1e-4 * max(1, expected.abs().max().item())
    )


def test_the_conditional_random_map_is_trilinear(assembled):
    module, holes, inputs = assembled("cond-blur", "t")
    image = inputs["image"]
    by_image = torch.einsum("yxcnij,bij->byxcn", module.W, image)
    expected = torch.einsum("byxcn,bc,bn->byx", by_image, holes["even"](image), holes["count"](image))
    torch.testing.assert_close(module(**inputs), expected)


@pytest.mark.parametrize("task", LOGIC_TASKS)
def test_each_gate_program_is_its_tasks_gate(assembled, task):
    module, holes, inputs = assembled(task, "d")
    truth = torch.tensor([True, False])
    table = GATES[task](truth[:, None], truth)
    left, right = holes["left_even"](inputs["left"]), holes["right_even"](inputs["right"])
    expected = torch.einsum("bx,by,oxy->bo", left, right, torch.stack([table, ~table]).float())
    torch.testing.assert_close(module(**inputs), expected)


def test_the_sum_convolves_the_digits_distributions(assembled):
    module, holes, inputs = assembled("sum", "d", digits=3)
    for images, out in zip(inputs["images"], module(**inputs).detach(), strict=True):
        a, b, c = holes["digit"](images).softmax(1).detach()
        np.testing.assert_allclose(out, np.convolve(np.convolve(a, b), c), atol=1e-6)


def test_the_sum_baseline_has_a_class_for_each_total(assembled):
    module, _, inputs = assembled("sum", "i", digits=4)
    assert module(**inputs).shape == (3, 37)


def test_each_seed_draws_its_own_random_map(few):
    modules = [assembly.assemble(Request("xor", "t", seed=seed).settle(few)) for seed in (0, 0, 1)]
    first, again, other = (module.W for module in modules)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


@pytest.mark.parametrize(("task", "model"), PROGRAMS)
def test_the_exported_file_is_the_whole_trained_network(few, tmp_path, task, model):
    settings = Request(task, model, steps=2, batch_size=4, lr=1e-4).settle(few)
    metrics = training.train(settings, few, RunFolder(tmp_path), threads=1)
    assert metrics.final == pytest.approx(metrics.history[-1].test, rel=1e-3)

    onnx.checker.check_model(tmp_path / "model.onnx", full_check=True)
    graph = onnx.load(tmp_path / "model.onnx").graph
    operators = {node.op_type for node in graph.node}
    if task in IMAGE_TASKS:
        assert [given.name for given in graph.input] == ["image"]
        assert ("Scan" in operators) == model.startswith("d")
    else:
        assert [given.name for given in graph.input] == (
            ["images", "images_length"] if task == "sum" else ["left", "right"]
        )

    samples = Samples.read(tmp_path / "samples.npz")
    inputs = evaluation.held_out(task_for(task, settings.digits), few.test, len(samples.targets)).inputs
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx", providers=["CPUExecutionProvider"])
    (out,) = session.run(["out"], {name: value.numpy() for name, value in inputs.items()})
    np.testing.assert_allclose(out, samples.outputs[-1], atol=1e-4 * max(1, np.abs(out).max()))
    assert not np.array_equal(samples.outputs[0], samples.outputs[-1])
    if (task, model) == ("sum", "d"):
        assert metrics.accuracy_by_digits["2"] == metrics.final["accuracy"]
        assert "10" in metrics.accuracy_by_digits
