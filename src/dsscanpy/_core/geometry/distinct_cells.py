"""Carrying out a plan: from coordinates, or given distances, to what the solvers work on."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dsscanpy._core.geometry import coordinates, copies, near_centres
from dsscanpy._core.geometry.distances import (
    DistanceMatrix,
    Geometry,
    GivenEdges,
    PartitionedCloud,
    PointCloud,
)
from dsscanpy._core.geometry.order import CellOrder
from dsscanpy._core.geometry.partition import partition
from dsscanpy._core.plan import Plan
from dsscanpy._core.types import Array, Csr


@dataclass
class DistinctCells:
    """The rows of a problem: their distances, their place among the caller's cells, and the plan.

    `centre` is the point that was taken off the coordinates, if any was.
    """

    geometry: Geometry
    order: CellOrder
    plan: Plan
    centre: Array | None = None

    @classmethod
    def of_points(
        cls,
        points: Array | Csr,
        order: CellOrder,
        plan: Plan,
        seed: int,
        known: Array | None = None,
    ) -> DistinctCells:
        """Arrange the caller's `points`, whose copies `order` merges.

        `known` is an earlier `list_of_cell`, from which that partition is restored.
        """
        points = order.to_solver(points)
        if plan.partitioned:
            known = None if known is None else order.to_solver(known)
            rows, points, lists = partition(
                coordinates.as_given(points), plan.limits.list_size, seed, known
            )
            cloud = PartitionedCloud(points, precision=plan.precision, lists=lists, row_lists=lists)
            return cls(cloud, order.reordered(rows), plan)
        centre = coordinates.centre_of(points)
        if plan.distances == "kept":
            matrix = DistanceMatrix(coordinates.all_distances(points, centre))
            return cls(matrix, order, plan, centre)
        return cls(PointCloud(coordinates.centred(points, centre)), order, plan, centre)

    @classmethod
    def of_distances(cls, distances: Array | Csr, plan: Plan) -> DistinctCells:
        """Arrange symmetric squared distances, which are given for all pairs or along edges."""
        if not isinstance(distances, np.ndarray):
            return cls(GivenEdges(distances), CellOrder.unchanged(distances.shape[0]), plan)
        order = copies.among_distances(distances)
        return cls(DistanceMatrix(order.pairs_to_solver(distances)), order, plan)

    @property
    def n(self) -> int:
        """The number of cells that rows can link to."""
        return self.geometry.n

    @property
    def list_of_cell(self) -> Array | None:
        """For each of the caller's cells its list, if there is a partition."""
        if not isinstance(self.geometry, PartitionedCloud):
            return None
        sizes = np.diff(self.geometry.lists.offsets)
        return self.order.to_caller(np.repeat(np.arange(len(sizes), dtype=np.int32), sizes))

    def drop_coordinates(self) -> None:
        """Free the reordered copy of them, once no more distances are needed."""
        if isinstance(self.geometry, PartitionedCloud):
            self.geometry = replace(self.geometry, points=np.empty((self.n, 0)))

    def resolving(self, potential: Array, bandwidth: Array | float) -> Geometry:
        """The geometry, precise enough for a kernel with these values on its columns."""
        if not isinstance(self.geometry, PartitionedCloud):
            return self.geometry
        return self.geometry.resolving(
            potential, self.plan.limits.single_precision_range * bandwidth
        )

    def seen_from(self, new: Array | Csr, points: Array | Csr) -> DistinctCells:
        """The problem whose rows are `new` points, and whose columns are these cells, `points`."""
        geometry, centre = self.geometry, np.asarray(self.centre)
        order = CellOrder.unchanged(new.shape[0])
        if not isinstance(geometry, PointCloud):
            distances = coordinates.all_distances(self.order.to_solver(points), centre, new)
            return replace(self, geometry=DistanceMatrix(distances, of_new_cells=True), order=order)
        if not isinstance(geometry, PartitionedCloud):
            queries = coordinates.centred(new, centre)
            return replace(self, geometry=replace(geometry, queries=queries), order=order)
        lists, queries = (
            geometry.lists,
            coordinates.as_given(new).astype(geometry.points.dtype, copy=False),
        )
        home = near_centres.homes(queries, lists.centres)
        order = order.reordered(np.argsort(home, kind="stable"))
        offsets = np.searchsorted(order.to_solver(home), np.arange(len(lists) + 1))
        geometry = replace(
            geometry, queries=order.to_solver(queries), row_lists=replace(lists, offsets=offsets)
        )
        return replace(self, geometry=geometry, order=order)
