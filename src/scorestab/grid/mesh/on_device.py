"""A mesh's NumPy arrays and sparse matrices, as used with tensors on any device."""

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag


class Constant:
    """An array that is copied once to each device and dtype. Do not change the copies in place."""

    def __init__(self, array: np.ndarray) -> None:
        self._array = array
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def on(self, device: torch.device, dtype: torch.dtype) -> Tensor:
        """The array as a tensor."""
        if (device, dtype) not in self._copies:
            with torch.inference_mode(False):  # the cached tensor may later meet autograd
                self._copies[device, dtype] = torch.tensor(self._array, dtype=dtype, device=device)
        return self._copies[device, dtype]

    def like(self, u: Tensor) -> Tensor:
        """The array as real numbers, in the precision and on the device of `u`."""
        return self.on(u.device, inexact(u.dtype).to_real())


class SparseMap:
    """A sparse matrix that acts on the last axis of tensors, with gradients."""

    def __init__(self, matrix: "scipy.sparse.csr_array") -> None:
        self._rows = matrix.shape[0]
        self._columns, self._starts = Constant(matrix.indices), Constant(matrix.indptr[:-1])
        self._weights = Constant(matrix.data)

    def __call__(self, u: Tensor) -> Tensor:
        """Multiply in double precision, so that totals keep to the last digit of any other."""
        if u.is_complex():
            return torch.complex(self(u.real), self(u.imag))
        shape, dtype = (*u.shape[:-1], self._rows), inexact(u.dtype)
        if not u.numel():
            return u.new_zeros(shape, dtype=dtype)
        table = u.reshape(-1, u.shape[-1]).T.double().contiguous()
        columns, starts = (x.on(u.device, torch.int64) for x in (self._columns, self._starts))
        # This is a product with a CSR matrix. PyTorch's own is still in beta, and warns of that.
        weights = self._weights.like(table)
        product = embedding_bag(columns, table, starts, mode="sum", per_sample_weights=weights)
        return product.T.reshape(shape).to(dtype).contiguous()


def inexact(dtype: torch.dtype) -> torch.dtype:
    """The dtype itself, or float64 in place of whole numbers and booleans."""
    return dtype if dtype.is_floating_point or dtype.is_complex else torch.float64
