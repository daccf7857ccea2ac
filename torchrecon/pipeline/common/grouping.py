"""Which points lie near each other."""

import numpy as np

from torchrecon.ops.cpu.runtime import inline, kernel


@inline
def squared_gap(one: np.ndarray, other: np.ndarray) -> float:
    square = 0.0
    for axis in range(len(one)):
        square += (other[axis] - one[axis]) ** 2
    return square


@kernel
def pairs_within(points: np.ndarray, reach: float) -> np.ndarray:
    """`close_pairs` for contiguous points in float64."""
    order = np.argsort(points[:, -1].copy())
    pairs = np.empty((4 * len(points), 2), np.int64)
    while True:
        count = 0
        for k in range(len(order)):
            own = points[order[k]]
            for later in range(k + 1, len(order)):
                other = points[order[later]]
                if other[-1] - own[-1] > reach:
                    break
                if squared_gap(own, other) <= reach * reach:
                    if count < len(pairs):
                        pairs[count, 0] = order[k]
                        pairs[count, 1] = order[later]
                    count += 1
        if count <= len(pairs):
            return pairs[:count]
        pairs = np.empty((count, 2), np.int64)


def close_pairs(points: np.ndarray, reach: float) -> np.ndarray:
    """The rows of (count, axes) points that lie within `reach` of each other, as (pairs, 2).

    For the few points of a frame this sweep along the last axis is far quicker than a k-d tree.
    """
    return pairs_within(np.ascontiguousarray(points, np.float64), float(reach))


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
