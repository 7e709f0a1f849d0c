"""Bodies in space: two spheres by their images, and the making of larger problems."""

from pathlib import Path

import numpy as np

from benchmarks.references.closed_forms import Array

CUBE = 0.66067815
"""The capacitance of the unit cube over 4 pi (Helsing and Perfekt, 2013)."""
IMAGES = 400


def two_spheres(x: Array, gap: float) -> Array:
    """Unit spheres on the first axis, the left at 1 and the right at -1. The image in one of a
    charge q at the distance s from its centre is -q/s, at 1/s from that."""
    center = 1 + gap / 2
    charge, place, u = 1.0, center, np.zeros(len(x))
    for _ in range(IMAGES):
        left, right = (np.linalg.norm(x - [own, 0, 0], axis=1) for own in (-place, place))
        u += charge * (1 / left - 1 / right)
        charge, place = charge / (center + place), center - 1 / (center + place)
    return u


def write_particles(file: Path, count: int, rng: np.random.Generator) -> None:
    """Balls that fill 3% of the unit ball and stay apart, each with a potential V."""
    rows, usual = np.zeros((0, 5)), (0.03 / count) ** (1 / 3)
    while len(rows) < count:
        center, radius = rng.uniform(-1, 1, 3), usual * rng.uniform(0.6, 1.4)
        gaps = np.linalg.norm(rows[:, :3] - center, axis=1) - rows[:, 3] - radius
        if np.linalg.norm(center) + radius < 0.95 and (gaps > 0.2 * usual).all():
            rows = np.vstack([rows, [*center, radius, rng.choice([-1, 1, 2])]])
    np.savetxt(file, rows, delimiter=",", header="x,y,z,radius,V", comments="")


def write_plate(file: Path, rng: np.random.Generator, around: int = 232) -> None:
    """A plate of about 80 x 50 x 12 mm with a hole through it, in 216 triangles for each of the
    points `around` that. Its face x = 0 is at the left."""
    import trimesh

    (a, b), thickness = rng.uniform([35, 20], [45, 30]), rng.uniform(8, 14)
    angles = np.linspace(0, 2 * np.pi, around, endpoint=False)
    for corner in np.arctan2([b, b, -b, -b], [a, -a, -a, a]) % (2 * np.pi):
        angles[np.abs(angles - corner).argmin()] = corner
    ways = np.stack([np.cos(angles), np.sin(angles)], 1)
    rim = ways / (np.abs(ways) / [a, b]).max(1, keepdims=True)
    hole = rng.uniform(6, 10) * ways + rng.uniform(-5, 5, 2)
    # Rings go out along the bottom, up the rim, back along the top, and down the hole.
    steps, turns = np.arange(108), [0, 30, 54, 84, 108]
    outward, upward = (
        np.interp(steps, turns, [0, 1, 1, 0, 0]),
        np.interp(steps, turns, [0, 0, 1, 1, 0]),
    )
    flat = hole + outward[:, None, None] * (rim - hole) + [a, b]
    heights = np.broadcast_to(thickness * upward[:, None, None], (len(steps), around, 1))
    own = np.arange(len(steps) * around).reshape(len(steps), around)
    up, across = np.roll(own, -1, 0), np.roll(own, -1, 1)
    faces = np.stack([own, up, np.roll(up, -1, 1), own, np.roll(up, -1, 1), across], 2)
    vertices = np.concatenate([flat, heights], 2).reshape(-1, 3)
    trimesh.Trimesh(vertices, faces.reshape(-1, 3), process=False).export(file)
