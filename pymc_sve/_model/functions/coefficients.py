"""Laying out a function's coefficients in a table, with a row for each period."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable


class _Place(NamedTuple):
    columns: slice
    shape: tuple[int, ...]  # in one period
    time_axis: int | None
    dtype: str


class Layout:
    """From examples of the coefficients. One differs by period if an axis has `periods` entries."""

    def __init__(self, examples: Sequence[np.ndarray], periods: int | None) -> None:
        self._places, self.width = [], 0
        for example in examples:
            axis = example.shape.index(periods) if periods in example.shape else None
            shape = tuple(length for i, length in enumerate(example.shape) if i != axis)
            columns = slice(self.width, self.width + math.prod(shape))
            self._places.append(_Place(columns, shape, axis, example.dtype.name))
            self.width = columns.stop
        self.by_period = any(place.time_axis is not None for place in self._places)

    def packed(self, coefficients: Sequence[Variable]) -> Variable:
        """It has as many rows as the coefficients turn out to have periods, and is never empty."""
        blocks, count = [], 1
        for place, value in zip(self._places, coefficients, strict=True):
            value, size = pt.cast(value, "float64"), math.prod(place.shape)
            if place.time_axis is None:
                blocks.append(value.reshape((1, size)))
            else:
                blocks.append(pt.moveaxis(value, place.time_axis, 0).reshape((-1, size)))
                count = value.shape[place.time_axis]
        if self.by_period:
            blocks = [
                pt.repeat(block, count, axis=0) if place.time_axis is None else block
                for place, block in zip(self._places, blocks, strict=True)
            ]
        return pt.concatenate(blocks, axis=1) if blocks else pt.zeros((1, 1))

    def unpacked(self, rows: Variable) -> list[Variable]:
        coefficients = []
        for columns, shape, time_axis, dtype in self._places:
            if math.prod(shape) == 1:
                value = rows[0 if time_axis is None else slice(None), columns.start]
                value = pt.shape_padright(value, len(shape))
            elif time_axis is None:
                value = rows[0, columns].reshape(shape)
            else:
                value = rows[:, columns].reshape((rows.shape[0], *shape))
            value = value if time_axis is None else pt.moveaxis(value, 0, time_axis)
            coefficients.append(pt.cast(value, dtype))
        return coefficients
