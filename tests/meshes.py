"""Small meshes, and the ways in which programs write them."""

import struct
from pathlib import Path

import numpy as np

CORNERS = np.array([[x, y, z] for x in (0, 1) for y in (0, 1) for z in (0, 1)], float)
QUADS = np.array(
    [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
)


def cube(low=0.0, size=1.0):
    """(12, 3, 3)."""
    return (low + size * CORNERS)[np.vstack([QUADS[:, :3], QUADS[:, [0, 2, 3]]])]


def binary_stl(triangles, name="part.stl", header=b"solid made by a CAD program"):
    facets = (struct.pack("<12fH", 0, 0, 0, *own.ravel(), 0) for own in triangles)
    Path(name).write_bytes(header.ljust(80) + struct.pack("<I", len(triangles)) + b"".join(facets))
    return name


def text_stl(triangles, name="part.stl"):
    lines = ["solid part"]
    for own in triangles:
        corners = ("  vertex " + " ".join(map(repr, corner.tolist())) for corner in own)
        lines += ["facet normal 0 0 0", " outer loop", *corners, " endloop", "endfacet"]
    Path(name).write_text("\n".join([*lines, "endsolid part", ""]))
    return name


def mesh(file, **more):
    return {"shape": "mesh", "file": str(file), **more}


def ell():
    """Three unit cubes around the third axis, which is a reentrant edge. x[0], x[1] > 0 is cut."""
    whole = np.vstack([cube(np.array(low)) for low in ([-1, -1, 0], [-1, 0, 0], [0, -1, 0])])
    middles = (whole.min(1) + whole.max(1)) / 2
    _, squares, counts = np.unique(middles, axis=0, return_inverse=True, return_counts=True)
    return whole[counts[squares] == 2]
