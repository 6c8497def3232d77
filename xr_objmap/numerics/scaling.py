"""Multidimensional scaling: more coordinates for each piece of water, which turn its detours into distance.

The positions are held, and the added coordinates minimise the stress ``sum(log(distance / by_water)**2)``
over pairs at every scale (Ramsay 1977). Distances by water are shortest paths between the pieces.
"""

from dataclasses import dataclass

import numpy as np
import scipy
from threadpoolctl import threadpool_limits

from .arrays import Bools, Floats, Ints
from .water import Pieces

#: How many coordinates are added.
DIMENSIONS = 6
#: A path may go straight across this many blocks, which gives it 16 directions.
_HOPS = 3
#: A way by water up to the first of these times the straight one is put down to those few directions, and one
#: beyond the second is taken in full.
_DETOUR = (1.08, 1.25)
#: The share of the pieces from which paths are found, and the blocks within which all their pairs are used.
_SOURCES = 1 / 3
_NEAR = 2.5
#: The weight of a pair with land between, and of two pieces that touch, over that of any other pair.
_PARTED = 3.0
_TOUCHING = 12.0
#: The weight of the squared slope, which flattens what no detour asks for.
_FLAT = 0.03
#: The weight of the squared change from the coordinates of the level above, in blocks.
_HELD = 0.01
_ITERATIONS = 120
#: Entries of the matrix of shortest paths that are held at a time.
_ENTRIES = 1 << 22


@dataclass(frozen=True)
class _Pairs:
    ends: Ints  #: (2, pair)
    straight: Floats
    by_water: Floats  #: at least this, where it is the cap
    weight: Floats


def detour_coordinates(
    pieces: Pieces, places: Floats, free: Bools, cap: float, above: Floats | None = None
) -> Floats:
    """The added coordinates of pieces at Cartesian `places`. All distances are in blocks.

    They are zero but for the `free` pieces, and no detour counts for more than `cap`. With those of the level
    `above`, they stay near them, and basins with no way between are a `cap` apart; else those are ignored.
    """
    random = np.random.default_rng(0)
    start = np.zeros((len(pieces), DIMENSIONS)) if above is None else above.copy()
    if not free.any() or not pieces.touching.size:
        return start
    pairs = _sample_pairs(pieces, places, free, cap, above is not None, random)
    parted = pairs.by_water > pairs.straight
    if not parted.any():
        return start
    # With no coordinates the stress has no slope, so the search starts from a little noise.
    stirred = np.unique(pairs.ends[:, parted])
    start[stirred] += 0.3 * pieces.smoothed(random.normal(size=start.shape), 2.0)[stirred]
    count = pairs.ends.shape[1]
    differences = scipy.sparse.csr_array(
        (np.tile([1.0, -1.0], count), pairs.ends.T.ravel(), 2 * np.arange(count + 1)), (count, len(pieces))
    )
    stiffness = abs(differences).T @ (pairs.weight / pairs.by_water**2)
    scale = free / np.sqrt(stiffness + 1.0)  # a diagonal preconditioner
    differences = (differences @ scipy.sparse.diags_array(scale)).astype(np.float32)
    gather = differences.T.tocsr()
    squares = np.square(pairs.straight)
    wanted = np.log(pairs.by_water)
    capped = pairs.by_water >= cap
    flat = _FLAT * pairs.weight * ~parted / squares
    anchor = 0.0 if above is None else _HELD

    def stress(x: Floats) -> tuple[float, Floats]:
        x = x.reshape(start.shape)
        step = differences @ x.astype(np.float32)
        added = np.einsum("ij,ij->i", step, step)
        total = squares + added
        misfit = 0.5 * np.log(total) - wanted
        misfit[capped & (misfit > 0)] = 0.0
        pull = pairs.weight * misfit
        step *= (pull / total + flat).astype(np.float32)[:, None]
        moved = x * scale[:, None] - (0.0 if above is None else above)
        value = np.sum(pull * misfit) + np.sum(flat * added) + anchor * np.sum(moved * moved)
        return float(value), 2 * (gather @ step + anchor * moved * scale[:, None]).ravel()

    first = np.divide(start, scale[:, None], out=np.zeros_like(start), where=free[:, None])
    options = {"maxiter": _ITERATIONS, "maxcor": 6, "ftol": 1e-6}
    with threadpool_limits(1):  # its vectors are too short to share
        found = scipy.optimize.minimize(stress, first.ravel(), jac=True, method="L-BFGS-B", options=options)
    return found.x.reshape(start.shape) * scale[:, None]  # type: ignore[no-any-return]


def _sample_pairs(
    pieces: Pieces, places: Floats, free: Bools, cap: float, basins: bool, random: np.random.Generator
) -> _Pairs:
    """The pieces that touch, and about as many other pairs in each octave of straight distance."""

    def apart(ends: Ints) -> Floats:
        return np.linalg.norm(places[ends[0]] - places[ends[1]], axis=1).clip(0.1)  # type: ignore[no-any-return]

    links = pieces.in_sight(_HOPS)
    graph = scipy.sparse.csr_array((apart(links), tuple(links)), shape=(len(pieces),) * 2)
    basin = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    sources = np.flatnonzero(free & (random.random(len(pieces)) < max(_SOURCES, 300 / len(pieces))))
    tree = scipy.spatial.cKDTree(places)
    touching = pieces.touching[:, free[pieces.touching].any(axis=0)]
    ends = [touching]
    ways = [apart(touching)]
    for chunk in np.array_split(sources, len(sources) * len(pieces) // _ENTRIES + 1):
        near = scipy.spatial.cKDTree(places[chunk]).sparse_distance_matrix(tree, cap, output_type="ndarray")
        near = near[(near["v"] > 0) & (random.random(len(near)) * near["v"] ** 2 < _NEAR**2)]
        if not basins:
            near = near[basin[chunk[near["i"]]] == basin[near["j"]]]
        paths = scipy.sparse.csgraph.dijkstra(graph, indices=chunk, limit=cap)
        ends.append(np.array([chunk[near["i"]], near["j"]]))
        ways.append(paths[near["i"], near["j"]])
    every = np.hstack(ends)
    straight = apart(every)
    way = np.concatenate(ways).clip(max=cap)
    counted = ((way / straight - _DETOUR[0]) / (_DETOUR[1] - _DETOUR[0])).clip(0, 1)
    by_water = np.where(counted < 1, straight + counted * (way - straight), way)
    weight = 1 + (_PARTED - 1) * counted
    weight[: touching.shape[1]] = _TOUCHING
    return _Pairs(every, straight, by_water, weight)
