import math

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from martnet_cli import InputError
from tests.helpers import problem, random


def ball(center, radius, **more):
    return {"shape": "ball", "center": center, "radius": radius, **more}


def box(low, high, **more):
    return {"shape": "box", "low": low, "high": high, **more}


def of(shape, *parts):
    return {"shape": shape, "of": list(parts)}


@st.composite
def shapes(draw, dim, depth=2):
    # Corners on a coarse grid, so that faces often touch or coincide.
    corner = draw(st.lists(st.integers(-2, 1), min_size=dim, max_size=dim))
    kind = draw(
        st.sampled_from(["box", "ball", *["union", "intersection", "difference"] * (depth > 0)])
    )
    if kind == "box":
        return box([c / 2 for c in corner], [c / 2 + draw(st.integers(1, 4)) / 2 for c in corner])
    if kind == "ball":
        return ball([c / 2 for c in corner], draw(st.integers(1, 4)) / 2)
    return of(kind, draw(shapes(dim, depth - 1)), draw(shapes(dim, depth - 1)))


def plainly_inside(shape, x):
    if shape["shape"] == "box":
        return ((x > torch.tensor(shape["low"])) & (x < torch.tensor(shape["high"]))).all(1)
    if shape["shape"] == "ball":
        return (x - torch.tensor(shape["center"])).norm(dim=1) < shape["radius"]
    a, b = (plainly_inside(part, x) for part in shape["of"])
    return {"union": a | b, "intersection": a & b, "difference": a & ~b}[shape["shape"]]


@settings(max_examples=30)
@given(st.integers(1, 3).flatmap(lambda dim: st.tuples(st.just(dim), shapes(dim))))
def test_inside_distance_normals_and_samples_agree(case):
    dim, shape = case
    anywhere = 6 * random(0).uniform(20_000, dim) - 3
    expected = plainly_inside(shape, anywhere)
    assume(expected.sum() > 20)
    region = problem(dim=dim, domain=shape).region
    domain = region.domain
    assert torch.equal(domain.inside(anywhere), expected)
    assert torch.equal(domain.shape.presence(anywhere, 1) > 0, expected)
    assert torch.equal(domain.shape.presence(anywhere, -1) > 0, ~expected)

    x, edge = region.uniform(2000, random(1)), region.surface.sample(4000, random(2))
    assert plainly_inside(shape, x).all()
    assert domain.contains(edge.x).all()
    assert plainly_inside(shape, edge.x - 1e-8 * edge.normal).double().mean() > 0.999
    assert plainly_inside(shape, edge.x + 1e-8 * edge.normal).double().mean() < 0.001
    assert (domain.shape.depth(x) <= torch.cdist(x, edge.x).amin(1) + 1e-7).all()
    # By the divergence theorem, x . n over the boundary gives d times the volume.
    flux = ((edge.x - x.mean(0)) * edge.normal).sum(1) * math.exp(region.surface.log_area)
    volume = dim * math.exp(region.interior.log_volume)
    assert abs(flux.mean() - volume) < 0.05 * volume + 4 * flux.std() / 4000**0.5


@pytest.mark.parametrize(
    ("shape", "length"),
    [
        (of("union", box([0, 0], [1, 1]), box([1, 0], [2, 1])), 6),
        (of("union", box([0, 0], [2, 1]), box([1, 0], [3, 1])), 8),
        (of("difference", box(-1, 1), box(0, 1)), 8),
        (of("difference", box(-1, 1), ball(0, 0.5)), 8 + math.pi),
        (of("union", ball([0, 0], 1), ball([1, 0], 1)), 8 * math.pi / 3),
    ],
)
def test_buried_and_shared_faces_count_rightly(shape, length):
    area = math.exp(problem(dim=2, domain=shape).region.surface.log_area)
    assert area == pytest.approx(length, rel=0.01)


def test_a_seam_is_inside_and_a_flush_cut_is_not():
    joined = problem(dim=2, domain=of("union", box([0, 0], [1, 1]), box([1, 0], [2, 1]))).domain
    assert joined.shape.depth(torch.tensor([[1.0, 0.5]])) == 0.5
    cut = problem(dim=2, domain=of("difference", box(-1, 1), box(0, 1))).domain
    x = torch.tensor([[1.0, 0.5], [1.0, 0.0], [0.0, 0.0], [1.0, -0.5]], dtype=torch.float64)
    assert cut.contains(x).tolist() == [False, True, True, True]


def test_a_thin_shell_in_high_dimension_is_sampled_directly():
    region = problem(dim=100, domain=of("difference", ball(0, 1), ball(0, 0.999999))).region
    assert region.interior.acceptance > 0.99
    inner = region.surface.sample(4000, random()).face == 1
    assert inner.double().mean() == pytest.approx(0.5, abs=0.03)


def test_a_corner_of_a_ball_that_rejection_would_never_hit():
    dim = 16
    region = problem(dim=dim, domain=of("intersection", ball(0, 1), box(0, 2))).region
    whole = problem(dim=dim).region
    assert region.interior.log_volume == pytest.approx(
        whole.interior.log_volume - dim * math.log(2), abs=0.5
    )
    assert region.uniform(2000, random()).square().sum(1).mean() == pytest.approx(
        dim / (dim + 2), abs=0.01
    )
    assert region.domain.contains(region.surface.sample(200, random()).x).all()


@pytest.mark.parametrize(
    "shape",
    [
        of("intersection", ball(0, 1), ball(3, 1)),
        of("intersection", ball(0, 1), ball(1.3, 1)),
        of("difference", ball(0, 1), box(-2, 2)),
        box(1, 1),
    ],
)
def test_an_empty_domain_is_refused(shape):
    with pytest.raises(InputError, match="empty"):
        problem(domain=shape)
