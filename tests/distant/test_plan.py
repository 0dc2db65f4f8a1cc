"""The tree, its cuts, the tiles and the group means, on the host."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpck._core.distant.groups import PanelCells, group_means
from jaxpck._core.distant.tiles import TileLattice
from jaxpck._core.distant.tree import Tree


def design(name):
    rng = np.random.default_rng(0)
    return {
        "uniform": rng.uniform(0, 50, (3001, 2)),
        "lattice": np.indices((50, 60)).reshape(2, -1).T.astype(float),
        "clusters": rng.uniform(0, 50, (6, 2)).repeat(400, 0)
        + rng.normal(size=(2400, 2)) * 10.0 ** rng.uniform(-4, 0, (2400, 1)),
        "line": np.outer(rng.uniform(0, 50, 2000), [1, 0.5]),
        "one axis": rng.uniform(0, 50, (2000, 1)),
        "three axes": rng.uniform(0, 50, (3000, 3)),
    }[name]


DESIGNS = ["uniform", "lattice", "clusters", "line", "one axis", "three axes"]


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_a_cut_holds_every_value_once_and_a_tiles_own_singly(name):
    places = design(name)
    present = np.random.default_rng(1).random((len(places), 2)) < [0.3, 0.8]
    present[:, 1] |= ~present[:, 0]
    tree, tiles = Tree.of(places, present), TileLattice.of(places.repeat(present.sum(1), 0), 115)
    boxes = tiles.boxes(np.arange(len(tiles.halves)))
    cut = tree.cut(boxes, 256)
    for nodes, variables, low, high, _ in zip(*cut, *boxes, strict=True):
        held = np.zeros(present.shape, int)
        for node, variable in zip(nodes[nodes > 0], variables, strict=False):
            own = tree.order[tree.first[node] :][: tree.size[node]]
            held[own, variable] += present[own, variable]
            assert len(own) == 1 or not ((low <= places[own]) & (places[own] <= high)).all(1).any()
        assert np.array_equal(held, present)


@pytest.mark.parametrize("name", DESIGNS)
def test_each_target_has_one_tile_of_its_own_and_weights_without_a_jump(name):
    places = design(name)
    tiles = TileLattice.of(places, 100)
    line = np.linspace(places.min(axis=0) - 5, places.max(axis=0) + 9, 4000)
    positions = tiles.positions(np.vstack([line, places, places[:5] * 1e6]))
    paired, members = tiles.pairs(positions)
    weights, owned = tiles.weights(paired, positions[members])
    assert (np.bincount(members[owned], minlength=len(positions)) == 1).all()
    table = np.zeros((len(positions), len(tiles.halves)))
    table[members, paired] = weights
    every = np.arange(table.shape[1])
    for row in range(0, len(table), 97):
        assert_allclose(
            table[row], tiles.weights(every, positions[[row] * len(every)])[0], atol=1e-12
        )
    ramps, step = tiles.halves.min(axis=1), np.abs(positions[1] - positions[0]).sum()
    assert (np.abs(np.diff(table[:4000], axis=0)) <= 1.001 * step / ramps).all()


def test_group_means_are_weighted_means():
    rng = np.random.default_rng(0)
    points, values = rng.normal(size=(8, 2)), rng.normal(size=(8, 3, 1, 1))
    noise, live = rng.uniform(0.1, 2, (8, 3, 1, 1)), rng.random((8, 3, 1)) < 0.7
    root = group_means(PanelCells(points, values, noise, live), np.array([0.3]))
    weights = live[..., 0] / (noise[..., 0, 0] + 0.3)
    shares, lasting = weights / weights.sum(axis=0), weights.sum(axis=1) / weights.sum()
    assert_allclose(root.columns[1].ravel(), (shares * values[..., 0, 0]).sum(axis=0))
    assert_allclose(root.noise[1].ravel(), (shares**2 * noise[..., 0, 0]).sum(axis=0))
    assert_allclose(root.centres[1, 0], centre := lasting @ points)
    assert_allclose(root.spreads[1, 0], lasting @ np.square(points - centre).sum(axis=1))
    departure = root.squares[1] - 2 * root.agreement[1] + root.overlaps[1, 0]
    assert_allclose(departure.ravel(), np.square(shares - lasting[:, None]).sum(axis=0))
