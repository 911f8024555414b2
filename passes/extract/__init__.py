"""Sized form to tensor form: function values become tensors, and closed linear parts become matrices."""

from dataclasses import replace

from cajal_onnx.ir.algebra import Algebra
from cajal_onnx.ir.unit import Unit
from cajal_onnx.passes.extract.matrices import fuse_regions
from cajal_onnx.passes.extract.translate import Extractor


def extract(unit: Unit, algebra: Algebra, level: int) -> Unit:
    extractor = Extractor(algebra, batched=bool(unit.inputs), keep_counts=level < 2)
    inputs = tuple(map(extractor, unit.inputs))
    result = extractor(unit.result)
    if level >= 1:
        result = fuse_regions(result, algebra, most_leaves=1, absorb_counts=False)
    return replace(unit, inputs=inputs, result=result)
