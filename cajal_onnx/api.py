"""The functions of the public interface."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import onnx

from cajal_onnx import driver
from cajal_onnx.errors import CajalError
from cajal_onnx.extras import require_extra
from cajal_onnx.limits import Limits
from cajal_onnx.program import Program, gather_fillers
from cajal_onnx.runtime.feeds import by_known_name, merge
from cajal_onnx.runtime.model_file import read_model, require_signature
from cajal_onnx.source import Source
from cajal_onnx.source_file import read_source

if TYPE_CHECKING:
    from cajal_onnx.program import Filler
    from cajal_onnx.runtime.loader.module import LoadedModule


def compile(text: str, entry: str = "main", opt: int = 1, limits: Limits = Limits()) -> Program:
    """Compiles the definition `entry` of a program's text."""
    _check_options(entry, opt, limits)
    return Program(driver.compile_model(_source(text), entry, opt, limits), limits)


def compile_file(
    path: str | os.PathLike[str],
    entry: str = "main",
    opt: int = 1,
    limits: Limits = Limits(),
    encoding: str | None = None,
) -> Program:
    """Compiles a .cj file. Its encoding is detected unless given."""
    _check_options(entry, opt, limits)
    return Program(driver.compile_model(read_source(path, limits, encoding), entry, opt, limits), limits)


def load(path: str | os.PathLike[str], limits: Limits = Limits()) -> Program:
    """Reads a model that Cajal wrote."""
    _check_options(limits=limits)
    model = read_model(path)
    require_signature(model, os.fspath(path))
    return Program(model, limits)


def evaluate(text: str, inputs: Mapping[str, Any] | None = None, /, **named: Any) -> Any:
    """The value of a program by the reference interpreter.

    The keywords `entry` and `limits` work as for `compile`, unless they stand for inputs of that name.
    """
    source = _source(text)
    limits = named.pop("limits") if isinstance(named.get("limits"), Limits) else Limits()
    chooses_entry = isinstance(named.get("entry"), str) and (
        inputs is not None or not _takes_entry(source, limits)
    )
    entry = named.pop("entry") if chooses_entry else "main"
    given = by_known_name(driver.entry_inputs(source, entry, limits), merge(inputs, named))
    return driver.interpret(source, given, entry, limits)


def to_torch(
    model: str | os.PathLike[str] | onnx.ModelProto | Program,
    holes: Mapping[str, Filler] | None = None,
    /,
    **named: Filler,
) -> LoadedModule:
    """A differentiable module made from any ONNX graph."""
    if isinstance(model, Program):
        return model.to_torch(holes, **named)
    require_extra("torch", "train", "`to_torch`")
    from cajal_onnx.runtime.loader import to_torch

    return to_torch(model, gather_fillers(holes, named))


def _takes_entry(source: Source, limits: Limits) -> bool:
    with contextlib.suppress(CajalError):  # there may be no `main`; any other fault comes up again
        return any(given.name == "entry" for given in driver.entry_inputs(source, "main", limits))
    return False


def _source(text: object) -> Source:
    if not isinstance(text, str):
        raise CajalError(
            "usage",
            f"expected the text of a program, got a {type(text).__name__}",
            help="`cajal.compile_file` takes a path",
        )
    return Source(text)


def _check_options(entry: object = "main", opt: object = 1, limits: object = Limits()) -> None:
    if not isinstance(entry, str):
        raise CajalError("usage", f"`entry` must be the name of a definition, not {entry!r}")
    if isinstance(opt, bool | float) or opt not in (0, 1, 2):
        raise CajalError("usage", f"`opt` must be 0, 1 or 2, not {opt!r}")
    if not isinstance(limits, Limits):
        raise CajalError("usage", f"`limits` must be a cajal.Limits, not {limits!r}")
