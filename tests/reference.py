"""The paper's method in plain NumPy, one candidate at a time. It uses none of the package."""

import math

import numpy as np

NORMS = {"both": [0, 1], "l2": [0], "linf": [1]}


def scaled(panel):
    columns = []
    for series in panel.T.astype(float):
        seen = series[np.isfinite(series)]
        if len(seen) < 4 or np.ptp(seen) == 0:
            continue
        steps = np.diff(seen)
        mad = 1.482602218505602 * np.median(np.abs(steps - np.median(steps)))
        columns.append(series / (mad or np.sqrt(np.mean(steps**2))) * np.sqrt(2))
    return np.column_stack(columns)


def cusums(x, u, v, w):
    a, b = np.isfinite(x[u:v]).sum(axis=0), np.isfinite(x[v:w]).sum(axis=0)
    means = (
        np.nansum(x[u:v], axis=0) / np.maximum(a, 1),
        np.nansum(x[v:w], axis=0) / np.maximum(b, 1),
    )
    return np.sqrt(a * b / np.maximum(a + b, 1)) * (means[0] - means[1])


def by_rank(rows):
    rows = np.round(np.array(rows), 9)
    ranks = (rows[None] < rows[:, None]).sum(axis=1).max(axis=1)
    return sorted(range(len(rows)), key=lambda i: (ranks[i], i))


class Node:
    def __init__(self, u, w, left=None, right=None):
        self.u, self.w, self.left, self.right = u, w, left, right


def join(left, right):
    return Node(left.u, right.w, left, right)


class Reference:
    def __init__(self, panel, thresholds, norm="both", rho=0.3, c_pm=2, postprocess=1):
        self.x, self.norms, self.rho = scaled(panel), NORMS[norm], rho
        self.thresholds = np.array(thresholds)[self.norms]
        n = len(panel)
        layer, passes = [Node(t, t + 1) for t in range(n)], 0
        while len(layer) > 1:
            layer = self.pre_merge(layer) if passes < math.log2(n) // c_pm else self.merge(layer)
            layer, passes = self.adjust(layer), passes + 1
        edges = [0, *self.connected(layer[0]), n]
        for halves in (False, True)[:postprocess]:
            edges = self.prune(edges, halves)
        self.positions = edges[1:-1]

    def statistic(self, u, v, w):
        c = cusums(self.x, u, v, w)
        return np.array([np.linalg.norm(c), np.abs(c).max()])[self.norms]

    def between(self, left, right):
        return self.statistic(left.u, left.w, right.w)

    def pre_merge(self, layer):
        if len(layer) % 2 == 0:
            return [join(a, b) for a, b in zip(layer[::2], layer[1::2], strict=True)]
        if layer[0].w - layer[0].u >= layer[-1].w - layer[-1].u:
            return [layer[0], *self.pre_merge(layer[1:])]
        return [*self.pre_merge(layer[:-1]), layer[-1]]

    def merge(self, layer):
        order = by_rank([self.between(layer[i], layer[i + 1]) for i in range(len(layer) - 1)])
        out, taken = list(layer), set()
        for i in order[: math.ceil(self.rho * len(layer))]:
            if not taken & {i, i + 1}:
                taken |= {i, i + 1}
                out[i], out[i + 1] = join(layer[i], layer[i + 1]), None
        return [node for node in out if node]

    def adjust(self, layer):
        units, gains = np.array([self.x.shape[1] ** -0.5, 1])[self.norms], {}
        for i in range(1, len(layer) - 1):
            node = layer[i]
            if node.left:
                outer = (
                    self.between(layer[i - 1], node.left),
                    self.between(node.right, layer[i + 1]),
                )
                gain = (self.between(node.left, node.right) - np.maximum(*outer)) * units
                gains[i] = round(gain.min(), 9)
        out, taken = list(layer), set()
        for i in sorted(gains, key=lambda i: (-gains[i], i)):
            if gains[i] > 0 and not taken & {i - 1, i, i + 1}:
                taken |= {i - 1, i, i + 1}
                out[i - 1], out[i] = join(layer[i - 1], layer[i].left), None
                out[i + 1] = join(layer[i].right, layer[i + 1])
        return [node for node in out if node]

    def connected(self, node):
        if not node.left:
            return []
        left, right = self.connected(node.left), self.connected(node.right)
        kept = left or right or (self.between(node.left, node.right) > self.thresholds).any()
        return [*left, node.left.w, *right] if kept else []

    def prune(self, edges, halves):
        while len(edges) > 2:
            rows = []
            for u, v, w in zip(edges, edges[1:], edges[2:], strict=False):
                if halves:
                    u, w = (u + v) // 2, math.ceil((v + w) / 2)
                rows.append(self.statistic(u, v, w))
            weakest = by_rank(rows)[0]
            if (rows[weakest] > self.thresholds).any():
                break
            del edges[weakest + 1]
        return edges
