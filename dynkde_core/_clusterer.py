"""``SpectralClusterer``: snapshots of a graph's clusters, with ids that last."""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynkde_core._base.archive import File, Format, arrays_at, read_archive, write_archive
from dynkde_core._base.checks import as_ids, number, one_of, whole_number
from dynkde_core._cells.lookup.lookup import Lookup
from dynkde_core._clustering.description import Cluster, as_arrays, describe, from_arrays
from dynkde_core._clustering.finding import Memory, Request, cluster_vertices
from dynkde_core._clustering.lasting_ids import lasting_ids
from dynkde_core._clustering.paper import spectral_cut
from dynkde_core._clustering.prediction import elected, voters, with_predictions
from dynkde_core._clustering.votes import commonest
from dynkde_core._clustering.weightless import counted_weights, distinct_with_weight
from dynkde_core._graph import SimilarityGraph
from dynkde_core._model.model import Model
from dynkde_core._native.arrays import places_of_ids
from dynkde_core._spectral.partition import SET_ASIDE

CLUSTERINGS = ("auto", "paper")
_MOST_CLUSTERS = 10_000  # matching them with the last snapshot's takes their square in memory
_FORMAT = Format("dynkde clusterer", 2)  # version 1 had only the paper's cut, and none of its later options
_MEMBERS = {
    "ids": "_ids",
    "labels": "_labels",
    "pieces": "_pieces",
    "vectors": "_vectors",
    "eigenvalues": "_eigenvalues",
}


def _cluster_count(n_clusters: int | str) -> int | None:
    if isinstance(n_clusters, str) and n_clusters == "auto":
        return None
    return whole_number("n_clusters", n_clusters, 1, otherwise="'auto' or ", most=_MOST_CLUSTERS)


class SpectralClusterer:
    """Clusters one ``SimilarityGraph`` again and again as it grows.

    A cluster keeps the id of the earlier cluster that it shares most points with. A new one gets an id
    that was never used.

    The default clustering reads each point's nearest neighbours, so no bandwidth has a say in it. It starts
    from the last snapshot, and gives equal points one cluster. Every point gets a cluster, outliers too.
    If there are more than k groups with no edge between them, the k largest are the clusters, and each
    other joins the nearest of them whole.

    >>> graph = SimilarityGraph(bandwidth=1.0)
    >>> ids = graph.add_points([[0.0], [1.0], [50.0], [51.0]])
    >>> clusterer = SpectralClusterer(n_clusters=2)
    >>> clusterer.update(graph).tolist(), clusterer.predict([[48.0]]).tolist()
    ([0, 0, 1, 1], [1])

    Args:
        n_clusters: k, up to 10,000, or "auto" to find as many as stand apart.
        min_cluster_size: Smaller groups join a neighbour. "auto" is 10 points, or fewer in tiny data.
        resolution: Above 1 for more and finer clusters, below 1 for fewer; between 0.01 and 100.
        clustering: "auto", or "paper" for the plain spectral cut of the drawn graph, which takes neither of
            the last two options.
        seed: Fixes the results.
    """

    def __init__(
        self,
        *,
        n_clusters: int | str = "auto",
        min_cluster_size: int | str = "auto",
        resolution: float = 1.0,
        clustering: str = "auto",
        seed: int = 0,
    ) -> None:
        is_automatic = isinstance(min_cluster_size, str) and min_cluster_size == "auto"
        self._request = Request(
            _cluster_count(n_clusters),
            None if is_automatic else whole_number("min_cluster_size", min_cluster_size, 1, "'auto' or "),
            number("resolution", resolution, 0.01, 100),
        )
        self._clustering = one_of("clustering", clustering, CLUSTERINGS)
        if clustering == "paper" and not (is_automatic and resolution == 1):
            raise ValueError("clustering 'paper' takes no min_cluster_size or resolution")
        self._seed = whole_number("seed", seed, 0)
        self._is_flat: bool | None = None
        self._digest: int | None = None  # of all that the last snapshot was found from
        self._pieces = np.empty(0, np.int32)
        self._updates = 0
        self._next_cluster = 0
        self._graph: SimilarityGraph | None = None
        self._ids = np.empty(0, np.int64)
        self._labels = np.empty(0, np.int64)
        self._vectors = np.empty((0, 0), np.float32)
        self._eigenvalues = np.empty(0)
        self._clusters: list[Cluster] = []

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Copy the arrays, which joblib may have mapped read-only."""
        vars(self).update({k: np.array(v) if isinstance(v, np.ndarray) else v for k, v in state.items()})

    @property
    def clusters(self) -> list[Cluster]:
        """Each cluster of the last update, and each that ended there, by ascending id."""
        return list(self._clusters)

    @property
    def eigenvalues(self) -> np.ndarray:
        """The smallest eigenvalues of the normalised Laplacian at the last update, ascending.

        Each component adds a 0, and a wide gap after the k-th marks k clear clusters. The default clustering
        gives those of the small graph of its pieces, which bound the whole graph's from above.
        """
        return self._eigenvalues.copy()

    def update(self, graph: SimilarityGraph, n_clusters: int | str | None = None) -> np.ndarray:
        """Return the cluster id of each live point, oldest first. ``n_clusters`` holds for this call only."""
        request = (
            self._request if n_clusters is None else self._request._replace(k=_cluster_count(n_clusters))
        )
        if not isinstance(graph, SimilarityGraph):
            raise ValueError(f"graph must be a SimilarityGraph, not a {type(graph).__name__}")
        ids, self._graph = graph.ids, graph
        places, rng = places_of_ids(self._ids, ids), np.random.default_rng([self._seed, self._updates])
        earlier = np.append(self._labels, SET_ASIDE)[places]
        if not len(ids):
            labels, self._eigenvalues = earlier, np.empty(0)
            self._pieces, self._vectors, self._digest = self._pieces[:0], self._vectors[:0], None
        elif self._clustering == "paper":
            labels = self._cut(graph, request.k, places, rng)
        else:
            labels = self._find(graph, request, places, earlier, rng)
        labels = lasting_ids(labels, earlier, self._next_cluster)
        weights = counted_weights(graph._vertices)
        self._clusters = describe(graph._model, labels, earlier, np.unique(self._labels), weights)
        self._ids, self._labels = ids, labels
        self._next_cluster = max(self._next_cluster, int(self._labels.max(initial=-1)) + 1)
        self._updates += 1
        return self._labels.copy()

    def predict(self, Q: ArrayLike) -> np.ndarray:
        """Return, for other points, the cluster that their nearest points in the last snapshot vote for.

        A point of that snapshot gets its own cluster. This changes nothing, and each answer is the same
        whatever else ``Q`` holds.
        """
        if self._graph is None:
            raise ValueError("predict needs a graph: call update first, or give the graph to load")
        model = self._graph._model
        clusters = self._by_row(model)
        if (clusters == SET_ASIDE).all():
            raise ValueError("no point of the last snapshot is live: add points, and call update")
        lookup = Lookup(model.estimator, voters(model, clusters), with_sums=False)
        blocks = self._graph._blocks(Q)
        return np.concatenate([elected(lookup.answers(model.stored(block)), clusters) for block in blocks])

    def provisional(self, ids: ArrayLike) -> np.ndarray:
        """Return a cluster for live points of the graph, without a new update.

        A point of the last snapshot has its cluster there. A later one gets the commonest among the
        neighbours that it has drawn, or −1 if the snapshot holds none of them.
        """
        wanted = as_ids(ids)
        if self._graph is None:
            if self._updates:
                raise ValueError("provisional needs a graph: give the graph to load")
            return np.full(len(wanted), SET_ASIDE)
        vertices = self._graph._vertices
        live = vertices.ids
        places = places_of_ids(live, wanted)
        if (places < 0).any():
            raise ValueError(f"id {wanted[places < 0][0]} is not a live point of the graph")
        labels = self._labels_of(wanted)
        drawn = vertices.drawn(places[labels == SET_ASIDE])
        labels[labels == SET_ASIDE] = commonest(self._labels_of(np.where(drawn < 0, -1, live[drawn])))
        return labels

    def save(self, path: File) -> None:
        """Write the clusters and the warm start to a path or a binary file. The graph is saved apart."""
        k, min_size, resolution = self._request
        header: dict[str, Any] = {"n_clusters": k or "auto", "min_cluster_size": min_size or "auto"}
        header |= {"resolution": resolution, "clustering": self._clustering, "seed": self._seed}
        header |= {"updates": self._updates, "next_cluster": self._next_cluster}
        header |= {"is_flat": self._is_flat, "digest": self._digest}
        write_archive(path, _FORMAT, header, arrays_at(_MEMBERS, self) | as_arrays(self._clusters))

    @classmethod
    def load(cls, path: File, graph: SimilarityGraph | None = None, **options: Any) -> SpectralClusterer:
        """Read a clusterer. With its ``graph``, it can predict before the next update.

        Any ``options`` of the constructor replace the saved ones.
        """
        with read_archive(path, _FORMAT) as (header, arrays):
            names = "n_clusters", "min_cluster_size", "resolution", "clustering", "seed"
            saved = {name: header[name] for name in names if name in header}
            counts = header["updates"], header["next_cluster"], header.get("is_flat"), header.get("digest")
            arrays.setdefault("pieces", np.empty(0, np.int32))
            members = {attribute: arrays[name] for name, attribute in _MEMBERS.items()}
            clusters = from_arrays(arrays)
        if saved["n_clusters"] != "auto":  # version 1 had no limit
            saved["n_clusters"] = min(saved["n_clusters"], _MOST_CLUSTERS)
        clusterer = cls(**saved | options)
        clusterer._updates, clusterer._next_cluster, clusterer._is_flat, clusterer._digest = counts
        vars(clusterer).update(members)
        clusterer._graph, clusterer._clusters = graph, clusters
        return clusterer

    def _by_row(self, model: Model) -> np.ndarray:
        """Return the cluster that each of a model's rows had in the last snapshot, if it is still data."""
        return np.where(model.estimator.is_data, self._labels_of(model.ids), SET_ASIDE)

    def _labels_of(self, ids: np.ndarray) -> np.ndarray:
        places = places_of_ids(self._ids, ids)
        labels = np.full(ids.shape, SET_ASIDE)
        labels[places >= 0] = self._labels[places[places >= 0]]
        return labels

    def _cut(
        self, graph: SimilarityGraph, k: int | None, places: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """``places`` says where each live point stood in the last snapshot, or is −1."""
        start = np.zeros((len(places), self._vectors.shape[1]), np.float32)
        if len(self._vectors):
            start[places >= 0] = self._vectors[places[places >= 0]]
        found = spectral_cut(graph._vertices, graph.adjacency(), k, start, rng)
        self._vectors, self._eigenvalues = found.vectors, found.eigenvalues
        self._pieces, self._digest = self._pieces[:0], None
        return found.labels

    def _find(
        self,
        graph: SimilarityGraph,
        request: Request,
        places: np.ndarray,
        earlier: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        model, vertices = graph._model, graph._vertices
        distinct = distinct_with_weight(model, vertices)
        digest = zlib.crc32(
            distinct.distances.data, zlib.crc32(distinct.of.data, zlib.crc32(repr(request).encode()))
        )
        if digest == self._digest and np.array_equal(places, np.arange(len(self._ids))):
            return earlier
        pieces = np.append(self._pieces, SET_ASIDE)[places if len(self._pieces) else places * 0]
        last = Memory(pieces, earlier, self._is_flat)
        (pieces, labels, self._is_flat), self._eigenvalues = cluster_vertices(
            vertices, distinct, request, last, rng
        )
        labels = with_predictions(model, labels)
        self._pieces, self._vectors, self._digest = (
            pieces.astype(np.int32),
            np.empty((0, 0), np.float32),
            digest,
        )
        return labels
