"""Closed triangle meshes from STL, OBJ and PLY files, as CAD programs write them.

A file's normals are ignored, and so is the order of each triangle's corners.
"""

import base64
import importlib
import io
import zipfile
from dataclasses import asdict, dataclass
from pathlib import Path
from types import ModuleType

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from martnet_cli.base.errors import InputError
from martnet_cli.base.limits import check_limit
from martnet_cli.reading.mesh_formats import READERS, Array, Indices, Polygons, format_of
from martnet_cli.reading.text import existing_file

PACKAGES = {"igl": "libigl", "mapbox_earcut": "mapbox-earcut"}
SAME = (1e-7, 1e-6, 1e-5)
"""Shares of the size. While the mesh is open, vertices so near each other are merged."""
FLAT = 1e-12
"""A triangle of this share of the squared size has no area."""
SEAM = 1e-5
"""A gap this narrow, over the size, is where faces were cut into triangles separately."""
RAYS = 48
"""From each patch, which vote on the side that its solid is on."""


@dataclass(frozen=True)
class Triangles:
    """The `faces` run anticlockwise seen from outside. Each belongs to one of the `shells`."""

    vertices: Array
    faces: Indices
    shells: Indices

    def packed(self) -> str:
        """As text that a run can store."""
        with zipfile.ZipFile(held := io.BytesIO(), "w") as archive:
            for name, array in asdict(self).items():
                np.save(own := io.BytesIO(), array)
                archive.writestr(
                    zipfile.ZipInfo(f"{name}.npy"), own.getvalue(), zipfile.ZIP_DEFLATED
                )
        return base64.b64encode(held.getvalue()).decode()

    @staticmethod
    def unpacked(text: str, key: str) -> "Triangles":
        try:
            return Triangles(**np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False))
        except (ValueError, TypeError, OSError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{key}: it is not a stored mesh. Give a `file` instead.") from None


def library(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"A mesh needs {PACKAGES[name]}, which is not installed. Run: "
            "pip install 'martnet[mesh]'"
        ) from None


def read_mesh(name: str | Path, key: str) -> Triangles:
    file = existing_file(name, key)
    vertices, faces = _load(file, key)
    size = float(np.ptp(vertices[faces.ravel()], axis=0).max())
    vertices, faces = _merged(vertices, faces, 0.0)
    for share in SAME:
        if len(_open_edges(faces)):
            vertices, faces = _merged(vertices, faces, share * size)
    _check_closed(vertices, faces, size, f"{key}: {file}")
    unit = (vertices - vertices.mean(0)) / (size or 1)
    if (_areas(unit, faces) > FLAT).sum() < 4 or np.linalg.svd(unit, compute_uv=False)[-1] < SEAM:
        raise InputError(f"{key}: {file} is flat, and encloses nothing.")
    return Triangles(vertices, *_oriented(unit, faces))


def _load(file: Path, key: str) -> tuple[Array, Indices]:
    library("igl")
    check_limit("MESH_BYTES", file.stat().st_size, f"{key}: the size of {file} in bytes")
    if (kind := format_of(file)) not in READERS:
        raise InputError(f"{key}: {file} is not an STL, OBJ or PLY file. Export it as one.")
    try:
        polygons = READERS[kind](file)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    except (ValueError, LookupError, TypeError, OverflowError) as error:
        raise InputError(
            f"{key}: {file} cannot be read as {kind.upper()}. It may be cut short or damaged "
            f"({error!s:.80})."
        ) from None
    count = int((polygons.sizes - 2).clip(0).sum())
    if not count:
        raise InputError(f"{key}: {file} has no triangles. It may be cut short or damaged.")
    check_limit("TRIANGLES", count, f"{key}: the number of triangles in {file}")
    if not np.isfinite(polygons.vertices).all():
        raise InputError(f"{key}: {file} has a vertex that is not a finite number.")
    if polygons.corners.min() < 0 or polygons.corners.max() >= len(polygons.vertices):
        raise InputError(f"{key}: a face of {file} names a vertex that the file does not have.")
    return polygons.vertices, _triangulated(polygons)


def _triangulated(polygons: Polygons) -> Indices:
    """A polygon becomes the fan from its first corner, unless that folds over, as it can where the
    polygon is concave. Then ears are clipped, in the coordinate plane nearest to its own."""
    firsts, found = polygons.sizes.cumsum() - polygons.sizes, []
    for size in np.unique(polygons.sizes[polygons.sizes >= 3]):
        rings = polygons.corners[firsts[polygons.sizes == size, None] + np.arange(size)]
        fans = rings[:, [[0, corner, corner + 1] for corner in range(1, size - 1)]]
        spokes = polygons.vertices[rings[:, 1:]] - polygons.vertices[rings[:, :1]]
        normals = np.cross(spokes[:, :-1], spokes[:, 1:])
        whole = normals.sum(1)
        along = np.einsum("ptk,pk->pt", normals, whole)
        folds = along.min(1) < -FLAT * along.sum(1)
        found.append(fans[~folds].reshape(-1, 3))
        for ring, normal in zip(rings[folds], whole[folds], strict=True):
            flat = np.delete(polygons.vertices[ring], np.abs(normal).argmax(), 1)
            ends = np.array([size], np.uint32)
            ears = library("mapbox_earcut").triangulate_float64(np.ascontiguousarray(flat), ends)
            found.append(ring[ears].reshape(-1, 3))
    return np.concatenate(found)


def _groups(pairs: Indices, count: int) -> Indices:
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return connected_components(links, directed=False)[1].astype(np.int64)


def _merged(vertices: Array, faces: Indices, within: float) -> tuple[Array, Indices]:
    """Without repeated or unused vertices, and without the triangles that this collapses."""
    if within:
        group = _groups(KDTree(vertices).query_pairs(within, output_type="ndarray"), len(vertices))
    else:
        group = np.unique(vertices + 0.0, axis=0, return_inverse=True)[1].ravel()
    faces = np.unique(group, return_index=True)[1][group[faces]]
    faces = faces[(faces != np.roll(faces, 1, 1)).all(1)]
    used, faces = np.unique(faces, return_inverse=True)
    return vertices[used], _once(faces.reshape(-1, 3))


def _once(faces: Indices) -> Indices:
    """A triangle that is there twice is a repeat, or else the wall between two solids."""
    single = faces[np.sort(np.unique(np.sort(faces), axis=0, return_index=True)[1])]
    return single if len(_open_edges(single)) <= len(_open_edges(faces)) else faces


def _open_edges(faces: Indices) -> Indices:
    """Those of an odd number of triangles."""
    edges = np.sort(np.stack([faces, np.roll(faces, 1, 1)], 2).reshape(-1, 2))
    codes, counts = np.unique(edges[:, 0] << 32 | edges[:, 1], return_counts=True)
    return np.stack(np.divmod(codes[counts % 2 == 1], 1 << 32), 1)


def _check_closed(vertices: Array, faces: Indices, size: float, what: str) -> None:
    """An open edge is a seam if other open edges run along it."""
    edges = _open_edges(faces)
    if not len(edges):
        return
    start, end = vertices[edges].transpose(1, 0, 2)
    middle, way = start + 0.37 * (end - start), end - start
    count = min(len(edges), 16)
    others = KDTree((start + end) / 2).query(middle, list(range(1, count + 1)))[1]
    offset = middle[:, None] - start[others]
    share = (offset * way[others]).sum(2) / (way[others] ** 2).sum(2)
    apart = np.linalg.norm(offset - share.clip(0, 1)[..., None] * way[others], axis=2)
    apart[others == np.arange(len(edges))[:, None]] = np.inf
    edges = edges[apart.min(1) > SEAM * size]
    if not len(edges):
        return
    hole = _groups(edges, len(vertices))[edges[:, 0]]
    rim = vertices[edges[hole == np.bincount(hole).argmax()]].reshape(-1, 3)
    place = ", ".join(f"{own:.6g}" for own in rim.mean(0))
    count = len(np.unique(hole))
    raise InputError(
        f"{what} is not closed. It has a hole about {np.ptp(rim, axis=0).max():.2g} wide around "
        f"[{place}]{f', and {count - 1} more' * (count > 1)}. Close it in the program that made it."
    )


def _areas(vertices: Array, faces: Indices) -> Array:
    first, second, third = vertices[faces].transpose(1, 0, 2)
    return np.linalg.norm(np.cross(second - first, third - first), axis=1) / 2


def _oriented(vertices: Array, faces: Indices) -> tuple[Indices, Indices]:
    """The triangles that bound the solid, turned to face outwards, and the shell of each.

    A ray from just outside a solid crosses its shell an even number of times. A patch of triangles
    that has the solid on both sides is a wall within it. A shell that lies wholly within an odd
    number of others is a cavity.
    """
    igl, random = library("igl"), np.random.default_rng(0)
    faces, patches = igl.bfs_orient(faces)
    joined = _groups(faces[:, [0, 1, 1, 2]].reshape(-1, 2), len(vertices))[faces[:, 0]]
    shells = np.unique(joined, return_inverse=True)[1]
    tree, areas = igl.AABB(), _areas(vertices, faces)
    tree.init(vertices, faces)

    def within(starts: Array, ways: Array) -> NDArray[np.bool_]:
        """(rays, shells)."""
        ways = ways + random.uniform(-0.3, 0.3, ways.shape)
        rays = tree.intersect_ray(vertices, faces, starts + SEAM * ways, ways)
        met = [shells[[hit[0] for hit in ray]] for ray in rays]
        return np.array([np.bincount(own, minlength=shells.max() + 1) % 2 == 1 for own in met])

    turned, kept = faces.copy(), areas > FLAT**1.5
    for patch in np.unique(patches[kept]):
        own = np.flatnonzero(patches == patch)
        corners = vertices[faces[random.choice(own, RAYS, p=areas[own] / areas[own].sum())]]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        starts = np.einsum("rk,rkd->rd", random.dirichlet([4, 4, 4], RAYS), corners)
        ahead, behind, shell = within(starts, normals), within(starts, -normals), shells[own[0]]
        is_inward = ahead[:, shell].mean() > 0.5
        if is_inward and behind[:, shell].mean() > 0.5:
            kept[own] = False
        is_cavity = np.delete(ahead & behind, shell, 1).all(0).sum() % 2 == 1
        if is_inward != is_cavity:
            turned[own] = faces[own, ::-1]
    return turned[kept], np.unique(shells[kept], return_inverse=True)[1]
