"""A sparse matrix that acts on a network's features."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy.sparse import csr_array, sparray
from torch import Tensor

from scorestab.codegen import branching, hints


class Sparse:
    """A matrix in CSR form. All that a network moves between places goes through one.

    Args:
        starts: Where each row's entries begin, and then where the last row's end, as int32.
        columns: The column of each entry, as int32.
        weights: The value of each entry.
        column_count: The number of columns. Only gradients need it.
    """

    def __init__(
        self, starts: Tensor, columns: Tensor, weights: Tensor, column_count: int | None = None
    ) -> None:
        self.starts, self.columns, self.weights = starts, columns, weights
        self.column_count = column_count

    @classmethod
    def of(cls, matrix: sparray, dtype: torch.dtype, device: torch.device) -> Self:
        """Convert a matrix of SciPy's."""
        rows = csr_array(matrix)
        with torch.inference_mode(False):  # it is kept, and may later meet autograd
            return cls(
                torch.tensor(rows.indptr, dtype=torch.int32, device=device),
                torch.tensor(rows.indices, dtype=torch.int32, device=device),
                torch.tensor(rows.data, dtype=dtype, device=device),
                rows.shape[1],
            )

    def __call__(self, x: Tensor) -> Tensor:
        """Multiply [sample, column, feature], which gives [sample, row, feature]."""
        x = x.to(self.weights.dtype)
        if branching.is_tracing():
            return hints.sparse_product(self.starts, self.columns, self.weights, x)
        return _Product.apply(x, self)

    def times(self, x: Tensor) -> Tensor:
        """Multiply with no gradient."""
        return hints.multiply_csr(self.starts, self.columns, self.weights, x.detach())

    @cached_property
    def transposed(self) -> "Sparse":
        """The transpose."""
        weights, columns, starts = (
            x.numpy(force=True) for x in (self.weights, self.columns, self.starts)
        )
        matrix = csr_array((weights, columns, starts), (len(starts) - 1, self.column_count))
        return Sparse.of(matrix.T, self.weights.dtype, self.weights.device)


class _Product(torch.autograd.Function):
    """A product whose gradient is one with the transpose. PyTorch's own sorts at every call."""

    @staticmethod
    def forward(context: Any, x: Tensor, matrix: Sparse) -> Tensor:
        context.matrix = matrix
        return matrix.times(x)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return context.matrix.transposed.times(gradient), None


def selection(chosen: np.ndarray, column_count: int) -> csr_array:
    """The matrix whose n-th row picks the column `chosen[n]`."""
    starts = np.arange(len(chosen) + 1)
    return csr_array((np.ones(len(chosen)), chosen, starts), (len(chosen), column_count))
