"""Which points lie near each other."""

import numpy as np

from torchrecon.ops.cpu.runtime import inline, kernel


@kernel
def _close_pairs(points: np.ndarray, order: np.ndarray, reach: float, out: np.ndarray) -> int:
    """Write as many pairs as `out` holds, and return the count of all."""
    count = 0
    for k in range(len(order)):
        own = points[order[k]]
        for later in range(k + 1, len(order)):
            other = points[order[later]]
            if other[-1] - own[-1] > reach:
                break
            square = 0.0
            for axis in range(len(own)):
                square += (other[axis] - own[axis]) ** 2
            if square <= reach * reach:
                if count < len(out):
                    out[count, 0] = order[k]
                    out[count, 1] = order[later]
                count += 1
    return count


def close_pairs(points: np.ndarray, reach: float) -> np.ndarray:
    """The rows of (count, axes) points that lie within `reach` of each other, as (pairs, 2).

    For the few points of a frame this sweep along the last axis is far quicker than a k-d tree.
    """
    points = np.ascontiguousarray(points, np.float64)
    order = points[:, -1].argsort()
    pairs = np.empty((2 * len(points), 2), np.int64)
    count = _close_pairs(points, order, float(reach), pairs)
    if count > len(pairs):
        pairs = np.empty((count, 2), np.int64)
        _close_pairs(points, order, float(reach), pairs)
    return pairs[:count]


@inline
def _root(parents: np.ndarray, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@kernel
def connected_components(pairs: np.ndarray, count: int) -> np.ndarray:
    """A label from 0 up for each of `count` points, shared by those that a chain of pairs joins."""
    parents = np.empty(count, np.int64)
    for node in range(count):
        parents[node] = node
    for k in range(len(pairs)):
        one, other = _root(parents, pairs[k, 0]), _root(parents, pairs[k, 1])
        parents[max(one, other)] = min(one, other)
    labels = np.empty(count, np.int64)
    used = 0
    for node in range(count):
        root = _root(parents, node)
        labels[node] = used if root == node else labels[root]
        used += root == node
    return labels


def clusters_of(points: np.ndarray, reach: float) -> np.ndarray:
    """The labels of the points that chains of steps within `reach` join."""
    return connected_components(close_pairs(points, reach), len(points))
