"""α-expansion and QCSM, both sequences of binary moves solved by a minimum cut."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from l2l0ops._compile.jit import Kernel, helper
from l2l0ops._validation import import_extra
from l2l0ops.baselines._energy import Energy, Labelling, pair_cost


def expansion(energy: Energy) -> Iterator[tuple[Labelling, None]]:
    """Yield the labelling after each cycle, in which every label is offered to all pixels."""
    moves = BinaryMoves(energy, energy.nearest_labels())
    while True:
        for label in range(energy.labels):
            moves.offer(np.full_like(moves.x, label))
        yield moves.x, None


def qcsm(energy: Energy) -> Iterator[tuple[Labelling, None]]:
    """Yield the labelling after each round of quantised moves and convex moves."""
    moves = BinaryMoves(energy, energy.nearest_labels())
    # Any two labels of one interval lie on the convex part of the penalty.
    width = energy.reach + 1
    steps = [2**power for power in reversed(range(max(width.bit_length() - 2, 1)))]
    for round_ in itertools.count():
        # Shifted in turn, so that no grey level always falls between two intervals.
        for low in range(-(round_ % 2) * (width // 2), energy.labels, width):
            inside = (moves.x >= low) & (moves.x < low + width)
            moves.offer(np.where(inside, moves.x, low + width // 2))
        for step in steps:
            for signed_step in (step, -step):
                moves.descend(signed_step)
        yield moves.x, None


class BinaryMoves:
    """A labelling ``x`` that improves by letting each pixel keep its label or take another."""

    def __init__(self, energy: Energy, x: Labelling) -> None:
        maxflow = import_extra("maxflow", extra="graphcut", purpose="A graph-cut method")
        self.x = x
        self._energy = energy
        self._graph = maxflow.GraphFloat(x.size, 2 * x.size)
        self._nodes = np.empty(x.shape, np.int64)
        self._switch_costs = np.empty(x.size)
        self._ends = np.empty((2, 2 * x.size), np.int64)
        self._capacities = np.empty((2, 2 * x.size))

    def descend(self, step: int) -> None:
        """Add ``step`` to the best set of pixels for as long as the energy falls."""
        before, moving = self.x, np.ones(self.x.shape, bool)
        while self.offer(before + step * moving):
            # For a convex energy these sets are nested, so the graphs can shrink.
            before, moving = self.x, self.x != before

    def offer(self, proposal: Labelling) -> bool:
        """Move the best set of pixels to ``proposal``, and say whether the energy fell."""
        image, labels, curvature, cap = self._energy
        proposal = np.clip(proposal, 0, labels - 1)
        pixels = _number_nodes(image, self.x, proposal, curvature, cap, self._nodes)
        if pixels.size == 0:
            return False
        costs = self._switch_costs[: pixels.size]
        edges = _build_graph(
            image,
            self.x,
            proposal,
            curvature,
            cap,
            self._nodes,
            costs,
            self._ends,
            self._capacities,
        )
        self._graph.reset()
        nodes = self._graph.add_nodes(pixels.size)
        if edges:
            self._graph.add_edges(*self._ends[:, :edges], *self._capacities[:, :edges])
        self._graph.add_grid_tedges(nodes, np.maximum(costs, 0), np.maximum(-costs, 0))
        cut = self._graph.maxflow()
        # Keeping every label cuts all the links to the sink. A gain within rounding of that
        # is a tie, and following ties could go round for ever.
        if cut >= np.maximum(-costs, 0).sum() * (1 - 1e-10):
            return False
        switched = pixels[self._graph.get_grid_segments(nodes)]
        self.x = self.x.copy()
        self.x.flat[switched] = proposal.flat[switched]
        return True


@helper
def _data_change(value: float, old: int, new: int) -> float:
    return (new - old) * ((new + old) / 2 - value)


@Kernel
def _number_nodes(
    image: NDArray[np.float64],
    x: Labelling,
    proposal: Labelling,
    curvature: float,
    cap: float,
    nodes: NDArray[np.int64],
) -> NDArray[np.int64]:
    """Number the pixels that might gain by switching, and return their flat indices.

    The others lose whatever their neighbours do. They get -1 and stay out of the graph.
    """
    rows, columns = x.shape
    pixels = np.empty(x.size, np.int64)
    count = 0
    for i in range(rows):
        for j in range(columns):
            nodes[i, j] = -1
            old, new = x[i, j], proposal[i, j]
            change = _data_change(image[i, j], old, new)
            if old == new or change >= 4 * cap:
                continue
            for k, m in ((i - 1, j), (i, j - 1), (i, j + 1), (i + 1, j)):
                if 0 <= k < rows and 0 <= m < columns:
                    kept, taken = x[k, m], proposal[k, m]
                    change += min(
                        pair_cost(new - kept, curvature, cap)
                        - pair_cost(old - kept, curvature, cap),
                        pair_cost(new - taken, curvature, cap)
                        - pair_cost(old - taken, curvature, cap),
                    )
            if change < 0:
                nodes[i, j] = count
                pixels[count] = i * columns + j
                count += 1
    return pixels[:count]


@Kernel
def _build_graph(
    image: NDArray[np.float64],
    x: Labelling,
    proposal: Labelling,
    curvature: float,
    cap: float,
    nodes: NDArray[np.int64],
    switch_costs: NDArray[np.float64],
    ends: NDArray[np.int64],
    capacities: NDArray[np.float64],
) -> int:
    """Fill in each node's cost of switching and the edges, and return the number of edges."""
    rows, columns = x.shape
    switch_costs[:] = 0
    edges = 0
    for i in range(rows):
        for j in range(columns):
            p = nodes[i, j]
            if p < 0:
                continue
            old, new = x[i, j], proposal[i, j]
            data_p = _data_change(image[i, j], old, new)
            switch_costs[p] += data_p
            for k, m in ((i - 1, j), (i, j - 1), (i, j + 1), (i + 1, j)):
                if not (0 <= k < rows and 0 <= m < columns) or 0 <= nodes[k, m] < p:
                    continue
                q = nodes[k, m]
                # The change in the pair's cost when only p, only q, or both switch.
                now = pair_cost(old - x[k, m], curvature, cap)
                only_p = pair_cost(new - x[k, m], curvature, cap) - now
                if q < 0:
                    switch_costs[p] += only_p
                    continue
                only_q = pair_cost(old - proposal[k, m], curvature, cap) - now
                both = pair_cost(new - proposal[k, m], curvature, cap) - now
                # A cut cannot represent a pair with both > only_p + only_q. Overcharging the less
                # tempting mixed case gives a majorant, exact at x, so the energy cannot rise.
                if data_p + only_p > _data_change(image[k, m], x[k, m], proposal[k, m]) + only_q:
                    only_p = max(only_p, both - only_q)
                else:
                    only_q = max(only_q, both - only_p)
                # Share `both` as evenly as non-negative capacities allow: less flow to push.
                share = min(max(both / 2, both - only_q), only_p)
                switch_costs[p] += share
                switch_costs[q] += both - share
                forward, backward = max(only_q - both + share, 0.0), only_p - share
                if forward + backward > 0:
                    ends[0, edges], ends[1, edges] = p, q
                    capacities[0, edges], capacities[1, edges] = forward, backward
                    edges += 1
    return edges
