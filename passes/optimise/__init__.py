"""Tensor form to tensor form. Every level gives the same answers."""

from dataclasses import replace

from cajal_onnx.ir.algebra import Algebra
from cajal_onnx.ir.unit import Unit
from cajal_onnx.passes.extract.matrices import fuse_regions
from cajal_onnx.passes.optimise.closed_forms import close_loops
from cajal_onnx.passes.optimise.contractions import order_contractions
from cajal_onnx.passes.optimise.schedule import schedule_loops

_MOST_FUSED_OPERANDS = 4


def optimise(unit: Unit, algebra: Algebra, level: int) -> Unit:
    result = unit.result
    if level >= 1:
        result = close_loops(result, algebra, input_counts=level >= 2)
        result = fuse_regions(result, algebra, _MOST_FUSED_OPERANDS, absorb_counts=level >= 2)
        result = order_contractions(result, algebra)
    return replace(unit, result=schedule_loops(result, algebra, tuned=level >= 1))
