"""Finite differences."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from csrec._core.images import tv_splitting
from csrec._runtime import checks, costs
from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array, Shape, real_view
from csrec.operators._algebra.operator import Operator
from csrec.operators._base.engine import Engine
from csrec.operators._base.multiplier import Multiplier


class GradientEngine(Engine):
    takes_complex = has_single = True

    def __init__(self, grid: tuple[int, ...], axes: tuple[int, ...], wrap: bool) -> None:
        self.grid, self.axes, self.wrap, n = grid, axes, wrap, math.prod(grid)
        self.shape, self.cost = (len(axes) * n, n), costs.ENTRYWISE * len(axes) * n
        self.input_shape, self.output_shape = grid, (len(axes), *grid)

    @classmethod
    def checked(cls, grid: tuple[int, ...], axes: Any, boundary: Any) -> "GradientEngine":
        wrap = checks.choice("boundary", boundary, ("reflect", "periodic")) == "periodic"
        if axes is None:
            return cls(grid, tuple(range(len(grid))), wrap)
        given = tuple(axes) if isinstance(axes, Sequence | np.ndarray) else (axes,)
        why = f" (the shape is {grid})"
        chosen = [checks.integer("each of axes", a, -len(grid), len(grid) - 1, why) for a in given]
        if not chosen or len({axis % len(grid) for axis in chosen}) < len(chosen):
            raise ValueError(f"axes must name one or more different axes, got {axes!r}")
        return cls(grid, tuple(axis % len(grid) for axis in chosen), wrap)

    @cached_property
    def periodic(self) -> "GradientEngine":
        return GradientEngine(self.grid, self.axes, True)

    def strides(self, x: Array) -> list[tuple[int, int]]:
        """The size of each axis, and its step in a real view of x."""
        parts = 1 + (x.dtype.kind == "c")
        return [(self.grid[a], parts * math.prod(self.grid[a + 1 :])) for a in self.axes]

    def _forward(self, x: Array, out: Array, work: Workspace) -> None:
        for row, result in zip(real_view(x), real_view(out), strict=True):
            for along, axis in zip(result.reshape(-1, len(row)), self.strides(x), strict=True):
                tv_splitting.differences(row, along, *axis, self.wrap)

    def _backward(self, r: Array, out: Array, work: Workspace) -> None:
        out.fill(0)
        self.add_adjoint(r, out, 1.0)

    def add_adjoint(self, r: Array, out: Array, factor: float) -> None:
        """out[b] += factor * A^H r[b]"""
        for row, result in zip(real_view(r), real_view(out), strict=True):
            for along, axis in zip(row.reshape(-1, len(result)), self.strides(r), strict=True):
                tv_splitting.add_adjoint(along, result, *axis, self.wrap, factor)

    def _multiplier(self) -> Multiplier | None:
        if not self.wrap:
            return None
        waves = np.ix_(*(2 * np.sin(np.pi * np.arange(size) / size) for size in self.grid))
        gains = np.broadcast_to(sum(waves[axis] ** 2 for axis in self.axes), self.grid)
        return Multiplier(gains.ravel(), self.grid)

    def nearest_multiplier(self) -> Multiplier | None:
        return self.periodic.multiplier


class Gradient(Operator):
    """Forward differences: ``A @ x.ravel()`` holds an array of x's shape for each axis in turn.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the signal.
    axes : int or tuple of int, optional
        The axes to take differences along; all by default.
    boundary : {"reflect", "periodic"}
        The last difference along an axis is zero, or the first entry less the last.

    Examples
    --------
    >>> import csrec
    >>> csrec.Gradient((2, 2)) @ [1, 2, 4, 8]
    array([3., 6., 0., 0., 1., 0., 4., 0.])
    """

    def __init__(
        self, shape: Shape, *, axes: Shape | None = None, boundary: str = "reflect"
    ) -> None:
        engine = GradientEngine.checked(checks.grid(shape), axes, boundary)
        super().__init__(engine, shape=engine.grid, axes=engine.axes, boundary=boundary)
