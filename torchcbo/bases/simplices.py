"""Piecewise linear functions on a mesh of intervals, triangles or tetrahedra."""

import math

import torch
from torch import Tensor

from torchcbo.bases.inputs import Orders
from torchcbo.bases.quadrature import Rule

_SLACK = 1e-4  # of a cell's size: boundary points given in float32 must count as inside
_THINNEST = 1e-6  # width over length of what is more than a line whose points were rounded


def along_a_line(points: Tensor) -> Tensor | None:
    """If the points `(P, d)` lie on a straight line, their distances `(P,)` from one end."""
    centred = points - points.mean(dim=0)
    _, widths, axes = torch.linalg.svd(centred, full_matrices=False)
    if (widths[1:] > _THINNEST * widths[0]).any():
        return None
    distance = centred @ axes[0]
    distance = distance if distance[0] <= distance[-1] else -distance
    return distance - distance.min()


class Simplices:
    """The cells `(E, d + 1)` of a mesh with nodes `(n, d)`, on the CPU."""

    def __init__(self, nodes: Tensor, cells: Tensor) -> None:
        self.cells = cells
        self.corners = nodes[cells]
        edges = (self.corners[:, 1:] - self.corners[:, :1]).mT
        self.volumes = torch.linalg.det(edges).abs() / math.factorial(nodes.shape[1])
        if not (self.volumes > 0).all():
            raise ValueError(f"cells[{int(self.volumes.argmin())}] has no volume. Mend the mesh.")
        inverse = torch.linalg.inv(edges)
        self.slopes = torch.cat([-inverse.sum(dim=1, keepdim=True), inverse], dim=1)

    def interpolate(self, values: Tensor, x: Tensor, orders: Orders) -> Tensor:
        """A partial derivative, at points `(P, d)`, of the nodal values `(n, M)`."""
        cell = self._locate(x.detach())
        if sum(orders) == 0:
            weights = self._barycentric(x, cell)
        else:
            weights = self.slopes[cell, :, orders.index(max(orders))] * (sum(orders) == 1)
        return torch.einsum("pc,pcm->pm", weights, values[self.cells[cell]])

    def rule(self) -> Rule:
        """One point near each corner of each cell: exact for quadratics."""
        count = self.cells.shape[1]
        pull = 1 / math.sqrt(count + 1)
        x = torch.lerp(self.corners.mean(dim=1, keepdim=True), self.corners, pull)
        return x.flatten(0, 1), (self.volumes / count).repeat_interleave(count)

    def _barycentric(self, x: Tensor, cell: Tensor) -> Tensor:
        offset = x - self.corners[cell, 0]
        first = torch.eye(self.cells.shape[1], dtype=x.dtype, device=x.device)[0]
        return first + (self.slopes[cell] * offset[..., None, :]).sum(dim=-1)

    def _locate(self, x: Tensor) -> Tensor:
        """The cell of each point: among the nearest few, and then among ever more."""
        from scipy.spatial import KDTree

        centres = self.corners.mean(dim=1).numpy()
        tree = KDTree(centres)
        found = torch.zeros(len(x), dtype=torch.int64, device=x.device)
        depth = x.new_full((len(x),), -math.inf)
        todo, tried = torch.arange(len(x), device=x.device), 0
        while len(todo) and tried < len(centres):
            tried = min(8 * max(tried, 1), len(centres))
            if tried > 64:  # likely outside: search everywhere, and stop at the first that is
                tried = len(centres)
            for part in todo.split(max(2**18 // tried, 1)):
                _, near = tree.query(x[part].numpy(), k=tried)
                near = torch.from_numpy(near).reshape(len(part), tried)
                best, which = self._barycentric(x[part, None], near).amin(dim=-1).max(dim=1)
                found[part], depth[part] = near.gather(1, which[:, None])[:, 0], best
                if tried == len(centres) and best.min() < -_SLACK:
                    raise ValueError(
                        f"The point {x[part[best.argmin()]].squeeze().tolist()} lies outside the "
                        "domain that the mesh covers. Move it inside."
                    )
            todo = todo[depth[todo] < -_SLACK]
        return found
