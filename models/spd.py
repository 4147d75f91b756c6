"""Functions of symmetric or Hermitian positive definite matrices, of shape (..., n, n)."""

from collections.abc import Callable

import torch
from torch import Tensor


def _on_eigenvalues(matrices: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply `function` to the eigenvalues of symmetric matrices (..., n_chans, n_chans)."""
    values, vectors = torch.linalg.eigh(matrices)
    return (vectors * function(values).unsqueeze(-2)) @ vectors.mH


def logm(matrices: Tensor) -> Tensor:
    """The logarithm of each SPD matrix (..., n_chans, n_chans), in the same shape."""
    return _on_eigenvalues(matrices, torch.log)


def invsqrtm(matrices: Tensor) -> Tensor:
    """The inverse square root of each SPD matrix (..., n_chans, n_chans), in the same shape."""
    return _on_eigenvalues(matrices, torch.rsqrt)


def sqrtm(matrices: Tensor) -> Tensor:
    """The square root of each SPD matrix (..., n_chans, n_chans), in the same shape."""
    return _on_eigenvalues(matrices, torch.sqrt)


def expm(matrices: Tensor) -> Tensor:
    """The exponential of each symmetric matrix (..., n_chans, n_chans), in the same shape."""
    return _on_eigenvalues(matrices, torch.exp)


def shrink(covariances: Tensor, amount: float) -> Tensor:
    """Blend with a multiple of the identity, so that even a flat window is positive definite.

    The covariances (..., n_chans, n_chans) keep their shape and unit. `amount` is from 0 to 1.
    """
    power = covariances.diagonal(dim1=-2, dim2=-1).mean(dim=-1)[..., None, None]
    identity = torch.eye(covariances.shape[-1], dtype=covariances.dtype, device=covariances.device)
    return (1 - amount) * covariances + (amount * power + 1e-12) * identity
