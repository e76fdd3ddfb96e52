"""A family of functions as a user writes it, before it is made orthonormal."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcbo.bases import inputs
from torchcbo.bases.base import Basis
from torchcbo.bases.derivatives import differentiate
from torchcbo.bases.inputs import Box, Orders
from torchcbo.checks import CPU


class Family:
    """The user's functions, from points `(P, d)` to `(P, M)` in float64.

    Not a module, so that moving the basis to float32 leaves the family in double precision.
    """

    def __init__(self, functions: Any, box: Box) -> None:
        if isinstance(functions, Basis):
            functions = copy.deepcopy(functions).cpu().double()
        elif not callable(functions):
            if not isinstance(functions, Sequence) or not all(map(callable, functions)):
                raise TypeError(
                    "functions must be a function from points to (P, M) values, a list of "
                    f"functions or a Basis, got {type(functions).__name__}."
                )
            if not functions:
                raise ValueError("functions is empty: a basis needs at least one.")
            functions = tuple(functions)
        self.functions = functions
        self.rounding = torch.finfo(torch.float64).eps
        lower, upper = torch.tensor(box, dtype=torch.float64, device=CPU).T
        # Two counts of points, so that no square result hides a transposed one.
        for count in (2, 3):
            t = torch.linspace(0.3, 0.6, count, dtype=torch.float64, device=CPU)[:, None]
            self.size = self._values(lower + t * (upper - lower), False).shape[1]

    def __call__(self, x: Tensor, orders: Orders) -> Tensor:
        if isinstance(self.functions, Basis):
            return self.functions._matrix(x, orders)
        return differentiate(lambda x: self._values(x, any(orders)), orders)(x)

    def _values(self, x: Tensor, differentiable: bool) -> Tensor:
        def call(function: Callable[[Tensor], Any]) -> Tensor:
            result = inputs.call(function, inputs.as_given(x).clone(), differentiable)
            if "float32" in str(getattr(result, "dtype", "")) and _rounded(result):
                self.rounding = torch.finfo(torch.float32).eps
            return inputs.real("The functions' values", result, torch.float64, CPU)

        if isinstance(self.functions, Basis):
            return self.functions.evaluate(inputs.as_given(x))
        if callable(self.functions):
            values = call(self.functions)
            if values.ndim != 2 or len(values) != len(x):
                raise ValueError(
                    f"functions must return shape (P, M), a row for each point and a column for "
                    f"each function, but gave {tuple(values.shape)} for {len(x)} points."
                )
            return values
        columns = [call(function) for function in self.functions]
        for k, column in enumerate(columns):
            if column.shape not in ((), (len(x),)):
                raise ValueError(
                    f"functions[{k}] must return one value a point, shape ({len(x)},), "
                    f"got {tuple(column.shape)}."
                )
        return torch.stack([column.expand(len(x)) for column in columns], dim=1)


def _rounded(values: Any) -> bool:
    """Whether float32 has cost these values anything: indicators and ones are exact in it."""
    return bool((values != values.round()).any())
