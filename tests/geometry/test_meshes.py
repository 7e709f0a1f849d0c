"""Meshes as CAD programs write them."""

import math
import struct
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from martnet_cli import InputError
from martnet_cli.problem.problem import Problem
from martnet_cli.reading.meshes import read_mesh
from tests.helpers import BALL, CPU, martnet, of_kind, problem, random
from tests.meshes import CORNERS, QUADS, binary_stl, cube, mesh, text_stl

FAR = np.array([4000.0, -2500.0, 800.0])


def flipped(triangles):
    is_flipped = np.random.default_rng(0).random(len(triangles)) < 0.5
    return np.where(is_flipped[:, None, None], triangles[:, ::-1], triangles)


def with_slivers(triangles):
    """The first is cut along an edge that its neighbour keeps whole. Two more have no area."""
    a, b, c = triangles[0]
    middle = (a + b) / 2
    return np.array([[a, middle, c], [middle, b, c], [a, a, b], *triangles[1:], [c, c, c]])


def obj():
    lines = ["# exported", "mtllib gone.mtl", "o part", "usemtl steel", "vn 0 0 1", "vt 0 0"]
    lines += [f"v {x} {y} {z}" for x, y, z in CORNERS]
    lines += ["f " + " ".join(f"{own + 1}/1/1" for own in quad) for quad in QUADS]
    Path("part.obj").write_text("\r\n".join(lines))
    return "part.obj"


def ply():
    lines = ["ply", "format ascii 1.0", "element vertex 8", *(f"property float {w}" for w in "xyz")]
    lines += ["element face 6", "property list uchar int vertex_indices", "end_header"]
    lines += [f"{x} {y} {z}" for x, y, z in CORNERS] + [
        f"4 {a} {b} {c} {d}" for a, b, c, d in QUADS
    ]
    Path("part.ply").write_text("\n".join(lines))
    return "part.ply"


JITTER = 1e-7 * np.random.default_rng(1).uniform(-1, 1, (12, 3, 3))
WRITTEN = {
    "binary that begins with solid": (lambda: binary_stl(cube()), 0, 1),
    "flipped": (lambda: text_stl(flipped(cube())), 0, 1),
    "inside out": (lambda: binary_stl(cube()[:, ::-1], "PART.STL"), 0, 1),
    "slivers": (lambda: text_stl(with_slivers(cube())), 0, 1),
    "twice over": (lambda: text_stl(np.vstack([cube(), cube()[:1]])), 0, 1),
    "corners that nearly agree": (lambda: text_stl(cube() + JITTER), 0, 1),
    "millimetres far away": (lambda: binary_stl(cube(FAR, 20)), FAR, 20),
    "nanometres": (lambda: binary_stl(cube(0, 1e-8)), 0, 1e-8),
    "quadrilaterals": (obj, 0, 1),
    "ply": (ply, 0, 1),
}


@pytest.mark.parametrize("how", WRITTEN)
def test_a_cube_is_read_however_it_was_written(how):
    write, low, size = WRITTEN[how]
    region, z = problem(domain=mesh(write())).region, 2 * random().uniform(2000, 3) - 0.5
    x = torch.as_tensor(low + size * z.numpy())
    depth = torch.cat([z, 1 - z], 1).amin(1)
    assert region.domain.inside(x).equal(depth > 0)
    found = region.domain.shape.depth(x)[depth > 0] / size
    torch.testing.assert_close(found, depth[depth > 0], rtol=0, atol=1e-6)
    assert math.exp(region.surface.log_area) == pytest.approx(6 * size**2, 1e-3)
    points = region.surface.sample(200, random())
    outward = ((points.x - region.domain.center) * points.normal).sum(1) / size
    torch.testing.assert_close(outward, torch.full_like(outward, 0.5), rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("other", "volume", "area"),
    [
        (cube(2), 2, 12),
        (cube(0.25, 0.5), 1 - 1 / 8, 7.5),
        (cube(0.5), 2 - 1 / 8, 10.5),
        (cube([1, 0, 0]), 2, 10),
        (cube([1, 0.25, 0.25], 0.5), 1 + 1 / 8, 7),
    ],
    ids=["apart", "cavity", "overlapping", "face to face", "flush"],
)
def test_several_shells_make_one_solid(other, volume, area):
    region = problem(domain=mesh(text_stl(flipped(np.vstack([cube(), other]))))).region
    assert math.exp(region.interior.log_volume) == pytest.approx(volume, 0.03)
    assert math.exp(region.surface.log_area) == pytest.approx(area, 0.02)


def test_a_tiny_shell_is_surveyed():
    made = problem(domain=mesh(text_stl(np.vstack([cube(), cube(1.5, 1e-3)]))))
    assert (made.region.survey.x > 1.4).all(1).any()


def test_it_composes_and_is_scaled():
    inner = mesh(text_stl(cube(-250, 500)), scale=1e-3)
    region = problem(domain={"shape": "difference", "of": [BALL, inner]}).region
    assert math.exp(region.interior.log_volume) == pytest.approx(4 * math.pi / 3 - 1 / 8, 0.01)


def test_a_hole_is_refused_with_its_place():
    with pytest.raises(InputError, match=r"hole about 1 wide around \[10, 10.5, 10.5\]"):
        problem(domain=mesh(text_stl(np.delete(cube(10), [0, 6], 0))))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.stl", b"", "no triangles"),
        ("a.stl", b"solid a\nfacet normal 0 0 1\nouter loop\nvertex 0 0", "cut short"),
        ("a.stl", bytes(80) + (12).to_bytes(4, "little") + bytes(120), "cut short"),
        ("a.step", b"ISO-10303-21;", "not an STL, OBJ or PLY"),
        ("a.obj", b"v 0 0 0\nv 1 0 0\nv 0 1 nan\nf 1 2 3\n", "not a finite number"),
        ("a.obj", b"v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\nf 3 2 1\n", "flat"),
    ],
)
def test_what_is_no_mesh_is_refused(name, content, message):
    Path(name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        problem(domain=mesh(name))


def test_too_many_triangles_are_refused_from_the_header(monkeypatch):
    monkeypatch.setenv("MARTNET_MAX_TRIANGLES", "11")
    with pytest.raises(InputError, match=r"is 12, past the limit of 11.*MARTNET_MAX_TRIANGLES"):
        problem(domain=mesh(binary_stl(cube())))


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "igl", None)
    with pytest.raises(InputError, match=r"needs libigl.*martnet\[mesh\]"):
        problem(domain=mesh(binary_stl(cube())))


def test_an_eigenproblem_is_refused():
    with pytest.raises(InputError, match="a mesh serves no eigenproblem"):
        of_kind("modes", domain=mesh(binary_stl(cube())))


def test_the_problem_keeps_its_own_copy():
    made = problem(domain=mesh(file := binary_stl(cube())))
    Path(file).unlink()
    assert Problem(made.spec, CPU).domain.spec == made.domain.spec


def test_check_draws_it_from_beside_the_problem_file(capsys):
    Path("in").mkdir()
    binary_stl(cube(), "in/part.stl")
    text = (
        "dim: 3\ndomain: {shape: mesh, file: part.stl}\nequation: laplace(u) = 1\nboundary: u = 0"
    )
    Path("in/mine.yaml").write_text(text)
    status, output, errors = martnet(capsys, "check", "problem=in/mine.yaml")
    assert (status, "12 triangles in 1 shell" in output) == (0, True), errors
    assert Path("outputs/mine-domain.png").exists()


def volume_of(file):
    read = read_mesh(file, "file")
    return np.linalg.det(read.vertices[read.faces]).sum() / 6


def prism(outline):
    """Its vertices, and its faces, of which two have the outline."""
    count = len(outline)
    vertices = [[*corner, height] for height in (0, 1) for corner in outline]
    sides = [[i, (i + 1) % count, (i + 1) % count + count, i + count] for i in range(count)]
    return vertices, [list(range(count))[::-1], list(range(count, 2 * count)), *sides]


def as_obj(vertices, faces):
    lines = [f"v {x} {y} {z}" for x, y, z in vertices]
    lines += ["f " + " ".join(str(own - len(vertices)) for own in face) for face in faces]
    return "\n".join([*lines, ""]).encode()


def as_ply(vertices, faces, form):
    """With a colour for each vertex and each face, which is of no account."""
    header = [f"ply\nformat {form} 1.0\nelement vertex {len(vertices)}\nproperty uchar red"]
    header += [*(f"property double {axis}" for axis in "xyz"), f"element face {len(faces)}"]
    header += ["property list uchar int vertex_indices\nproperty uchar red\nend_header\n"]
    rows = [("B3d", [7, *own]) for own in vertices]
    rows += [(f"B{len(own)}iB", [len(own), *own, 7]) for own in faces]
    if form == "ascii":
        body = "".join(" ".join(map(str, row)) + "\n" for _, row in rows).encode()
    else:
        body = b"".join(struct.pack("<>"["big" in form] + code, *row) for code, row in rows)
    return "\n".join(header).encode() + body


POLYGONAL = {
    "a.obj": as_obj,
    "text.ply": partial(as_ply, form="ascii"),
    "little.ply": partial(as_ply, form="binary_little_endian"),
    "big.ply": partial(as_ply, form="binary_big_endian"),
}
OUTLINES = [
    ([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]], 3),
    ([[0, 0], [1.5, 0], [3, 0], [3, 2], [2, 2], [2, 1], [1, 1], [1, 2], [0, 2]], 5),
    ([[0, 0], [2, 1], [0, 2], [1, 1]], 1),
]


@pytest.mark.parametrize("name", POLYGONAL)
@pytest.mark.parametrize(("outline", "area"), OUTLINES)
def test_concave_faces_keep_their_shape_from_any_first_corner(name, outline, area):
    for first in range(len(outline)):
        Path(name).write_bytes(POLYGONAL[name](*prism(outline[first:] + outline[:first])))
        assert volume_of(name) == pytest.approx(area)


def test_relative_indices_count_from_the_last_vertex_so_far():
    bodies = [as_obj(low + size * CORNERS, QUADS) for low, size in ((0, 1), (2, 2))]
    Path("two.obj").write_bytes(b"".join(bodies))
    assert volume_of("two.obj") == pytest.approx(9)


@pytest.mark.parametrize("name", ["text.stl", "binary.stl", "text.ply", "little.ply"])
def test_a_file_that_is_cut_short_anywhere_never_loses_a_body(name):
    if name.endswith("stl"):
        (text_stl if "text" in name else binary_stl)(np.vstack([cube(), cube(2)]), name)
        whole = Path(name).read_bytes()
    else:
        whole = POLYGONAL[name](np.vstack([CORNERS, CORNERS + 2]), np.vstack([QUADS, QUADS + 8]))
    for length in range(0, len(whole) - 6, 3):
        Path(name).write_bytes(whole[:length])
        with pytest.raises(InputError, match="cut short"):
            read_mesh(name, "file")


def test_two_text_solids_need_their_last_line():
    text = "".join(Path(text_stl(cube(low))).read_text() for low in (0, 2))
    Path("part.stl").write_text(text)
    assert volume_of("part.stl") == pytest.approx(2)
    Path("part.stl").write_text(text.removesuffix("endsolid part\n"))
    with pytest.raises(InputError, match="endsolid"):
        read_mesh("part.stl", "file")


def test_a_binary_stl_may_begin_as_a_ply_does():
    assert volume_of(binary_stl(cube(), header=b"ply\nformat of plywood")) == pytest.approx(1)


def test_a_mesh_knows_its_sharp_edges_and_its_depth_far_away():
    """The diagonals of a cube's faces are edges of triangles too, but are flat."""
    shape = problem(domain=mesh(text_stl(cube()))).domain.shape
    x = torch.tensor([[0.5, 0.5, 1.0], [0.5, 1.3, 1.4], [0.5, 0.9, 1.0]]).double()
    assert shape.edge_distance(x).tolist() == pytest.approx([0.5, 0.5, 0.1])
    turn = np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]])
    shape = problem(domain=mesh(text_stl(cube() @ turn))).domain.shape
    x = torch.tensor(np.array([[1 + gap, 0.5, 0.5] for gap in (0.1, 1, 5)]) @ turn)
    assert shape.depth(x).tolist() == pytest.approx([-0.1, -1, -5], rel=1e-5)
