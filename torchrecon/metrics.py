"""Scores for a reconstruction."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon._checks import as_float_tensor
from torchrecon.ops import batch

__all__ = ["Matching", "match_points", "nmse", "psnr", "relative_error"]


def _difference(x: Tensor, truth: Tensor, ndim: int | None) -> tuple[Tensor, Tensor, int]:
    x, truth = as_float_tensor(x, "x"), as_float_tensor(truth, "truth")
    return x - truth, truth, x.ndim if ndim is None else ndim


def relative_error(x: Tensor, truth: Tensor, ndim: int | None = None) -> Tensor:
    """‖x − truth‖₂ / ‖truth‖₂ over the last `ndim` axes (all by default), of shape (*batch).

    Example:
        >>> tr.metrics.relative_error(torch.tensor([3.0, 5.0]), torch.tensor([3.0, 4.0]))
        tensor(0.2000)
    """
    difference, truth, ndim = _difference(x, truth, ndim)
    return batch.norm(difference, ndim) / batch.norm(truth, ndim)


def nmse(x: Tensor, truth: Tensor, ndim: int | None = None) -> Tensor:
    """‖x − truth‖₂² / ‖truth‖₂² over the last `ndim` axes (all by default), of shape (*batch).

    Example:
        >>> tr.metrics.nmse(torch.tensor([3.0, 5.0]), torch.tensor([3.0, 4.0]))
        tensor(0.0400)
    """
    return relative_error(x, truth, ndim) ** 2


def psnr(x: Tensor, truth: Tensor, ndim: int | None = None, peak: float = 1.0) -> Tensor:
    """10·log₁₀(peak² / mean (x − truth)²) over the last `ndim` axes (all by default), in dB.

    Example:
        >>> tr.metrics.psnr(torch.full((4,), 0.1), torch.zeros(4))
        tensor(20.)
    """
    difference, _, ndim = _difference(x, truth, ndim)
    return 10 * torch.log10(peak**2 / batch.flatten(difference.abs() ** 2, ndim).mean(-1))


@dataclass(frozen=True)
class Matching:
    """Pairs of a found and a true point, as indices into each list, and the scores that follow."""

    found: np.ndarray
    true: np.ndarray
    distances: np.ndarray
    jaccard: float
    precision: float
    recall: float


def match_points(found: Any, true: Any, radius: float = 1.0) -> Matching:
    """Pair points of shape (count, axes) within `radius`: the most pairs, then the closest.

    The Jaccard index is pairs / (found + true − pairs). To keep frames apart, add a column that
    holds the frame times a number above the radius.

    Example:
        >>> tr.metrics.match_points([[0.0, 0.5], [9.0, 9.0]], [[0.0, 0.0]]).jaccard
        0.5
    """
    from scipy import sparse, spatial

    found, true = np.asarray(found, float), np.asarray(true, float)
    rows = columns = np.zeros(0, np.int64)
    distances = np.zeros(0)
    if len(found) and len(true):
        near = spatial.KDTree(found).sparse_distance_matrix(
            spatial.KDTree(true), radius, output_type="ndarray"
        )
        costs = sparse.coo_array(
            (1 + near["v"] / radius, (near["i"], near["j"])), (len(found), len(true))
        )
        # Each found point may stay single, at a cost above that of any re-pairing.
        single = sparse.eye_array(len(found)) * (2.0 * len(found) + 2)
        rows, columns = sparse.csgraph.min_weight_full_bipartite_matching(
            sparse.hstack([costs, single], format="csr")
        )
        rows, columns = rows[columns < len(true)], columns[columns < len(true)]
        distances = np.linalg.norm(found[rows] - true[columns], axis=1)
    totals = (len(found) + len(true) - len(rows), len(found), len(true))
    return Matching(
        rows, columns, distances, *(len(rows) / total if total else 1.0 for total in totals)
    )
