"""What each task asks: its examples, its loss and its measures."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from cajal_onnx.experiments.mnist import Split
from cajal_onnx.experiments.settings import IMAGE_TASKS

PIXEL_RANGE = 2.0
ERROR_FLOOR = 1e-10  # an exact image would have an infinite PSNR
GATES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "xor": torch.ne,
    "eq": torch.eq,
    "and": torch.logical_and,
    "or": torch.logical_or,
}


class Batch(NamedTuple):
    inputs: dict[str, Tensor]  # by the model file's input names
    target: Tensor

    def to(self, device: torch.device) -> "Batch":
        return Batch({name: value.to(device) for name, value in self.inputs.items()}, self.target.to(device))


class Task(ABC):
    """Example i holds image i of each of `digits` equal parts of a split: for pairs, its two halves."""

    gradient_clip: float | None = None

    def __init__(self, digits: int) -> None:
        self.digits = digits

    def size(self, split: Split) -> int:
        return len(split.labels) // self.digits

    def batch(self, split: Split, examples: NDArray[np.int64]) -> Batch:
        chosen = examples[:, None] + self.size(split) * np.arange(self.digits)
        images = torch.from_numpy(split.images[chosen]).float() / 127.5 - 1
        return self._pose(images, torch.from_numpy(split.labels[chosen]).long())

    @abstractmethod
    def _pose(self, images: Tensor, labels: Tensor) -> Batch: ...

    @abstractmethod
    def loss(self, out: Tensor, target: Tensor) -> Tensor: ...

    def measures(self, out: Tensor, target: Tensor) -> dict[str, float]:
        accuracy = (out.argmax(1) == target).double().mean()
        return {"loss": self.loss(out.double(), target).item(), "accuracy": accuracy.item()}

    def baseline(self, batch: Batch) -> dict[str, float]:
        """The measures of a model that knows only how often each answer is right."""
        shares = torch.bincount(batch.target).double() / len(batch.target)
        return {"loss": torch.special.entr(shares).sum().item(), "accuracy": shares.max().item()}


def blur(images: Tensor, times: Tensor) -> Tensor:
    """Each image, vertically blurred its own number of times."""
    for done in range(int(times.max())):
        framed = torch.cat([images[:, :1], images, images[:, -1:]], dim=1)
        brightest = torch.maximum(torch.maximum(framed[:, :-2], framed[:, 2:]), images)
        images = images + 0.7 * (times > done)[:, None, None] * (brightest - images)
    return images


class Blur(Task):
    gradient_clip = 1.0

    def __init__(self, odd_only: bool) -> None:
        super().__init__(1)
        self.odd_only = odd_only

    def _pose(self, images: Tensor, labels: Tensor) -> Batch:
        image, digit = images[:, 0], labels[:, 0]
        return Batch({"image": image}, blur(image, digit * (digit % 2) if self.odd_only else digit))

    def loss(self, out: Tensor, target: Tensor) -> Tensor:
        return functional.l1_loss(out, target)

    def measures(self, out: Tensor, target: Tensor) -> dict[str, float]:
        error = out.double() - target
        squared = error.square().mean((1, 2))
        return {
            "loss": error.abs().mean().item(),
            "pooled_psnr": _psnr(squared.mean()).item(),
            "mean_psnr": _psnr(squared).mean().item(),
        }

    def baseline(self, batch: Batch) -> dict[str, float]:
        """The measures of returning the input."""
        return self.measures(batch.inputs["image"], batch.target)


def _psnr(squared_error: Tensor) -> Tensor:
    return 10 * torch.log10(PIXEL_RANGE**2 / squared_error.clamp(min=ERROR_FLOOR))


class Gate(Task):
    def __init__(self, name: str) -> None:
        super().__init__(2)
        self.gate = GATES[name]

    def _pose(self, images: Tensor, labels: Tensor) -> Batch:
        even = labels % 2 == 0
        is_false = ~self.gate(even[:, 0], even[:, 1])  # true is class 0
        return Batch({"left": images[:, 0].contiguous(), "right": images[:, 1].contiguous()}, is_false.long())

    def loss(self, out: Tensor, target: Tensor) -> Tensor:
        return functional.cross_entropy(out, target)


class Sum(Task):
    def _pose(self, images: Tensor, labels: Tensor) -> Batch:
        full_length = functional.one_hot(torch.full((len(images),), self.digits), self.digits + 1)
        return Batch({"images": images, "images_length": full_length.float()}, labels.sum(1))

    def loss(self, out: Tensor, target: Tensor) -> Tensor:
        return -torch.log(out.gather(1, target[:, None]) + 1e-20).mean()


def task_for(name: str, digits: int) -> Task:
    if name in IMAGE_TASKS:
        return Blur(odd_only=name == "cond-blur")
    return Sum(digits) if name == "sum" else Gate(name)
