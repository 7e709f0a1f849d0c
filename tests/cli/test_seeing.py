"""Grids for ParaView, TensorBoard's events, and the picture of a domain."""

from pathlib import Path

import meshio
import numpy as np
import pytest
import yaml
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from martnet_cli import solve
from martnet_cli.training.metrics import read_metrics
from tests.helpers import BOX, TINY, martnet, spec


def solved(dim):
    return solve(
        spec(dim=dim, boundary="u = 1 + x[0] - 2*x[-1]"), [*TINY, "trainer.steps=0"], folder="run"
    )


@pytest.mark.parametrize(("dim", "cell"), [(1, "line"), (2, "quad"), (3, "hexahedron")])
def test_a_grid_is_read_back_by_meshio(dim, cell, capsys):
    solution = solved(dim)
    assert martnet(capsys, "predict", "run", "--grid", 9, "--gradient", "-o", "u.vtu")[0] == 0
    mesh = meshio.read("u.vtu")
    x, corners = mesh.points[:, :dim], mesh.points[mesh.cells_dict[cell]]
    np.testing.assert_allclose(mesh.point_data["u"], solution(x), atol=1e-12)
    np.testing.assert_allclose(mesh.point_data["du_dx0"], solution.gradient(x)[:, 0], atol=1e-12)
    # VTK goes around the lower face, counterclockwise, and then around the upper one.
    around = [[a, b, c] for c in (0, 1) for a, b in ((0, 0), (1, 0), (1, 1), (0, 1))][: 2**dim]
    assert np.allclose(corners - corners[:, :1], 0.25 * np.array(around))


def test_a_slice_is_chosen_and_bad_choices_are_refused(capsys):
    solution, words = solved(5), ["predict", "run", "--grid", 7]
    assert (
        martnet(capsys, *words, "--axes", "4,0", "--at", "0,0.1,0.2,0.3,0", "-o", "u.vtu")[0] == 0
    )
    mesh = meshio.read("u.vtu")
    x = np.array([[b, 0.1, 0.2, 0.3, a] for a, b, _ in mesh.points])
    np.testing.assert_allclose(mesh.point_data["u"], solution(x), atol=1e-12)
    assert martnet(capsys, *words, "--axes", "1")[1].startswith("x0,x1,x2,x3,x4,u\n")
    for more, message in [
        (["--axes", "0,5"], "from 0 to 4"),
        (["--at", "0,1"], "5 numbers"),
        (["--at", "0.9", "-o", "none.vtu"], "no cell lies inside"),
        (["points.csv"], "either a file of points or --grid"),
    ]:
        status, _, errors = martnet(capsys, *words, *more)
        assert status == 2 and message in errors
    assert not Path("none.vtu").exists()


def test_tensorboard_gets_the_metrics_also_after_a_resume(capsys):
    words = [*TINY, "trainer.steps=3", "trainer.tensorboard=true"]
    solve(spec(equation="laplace(u) = exp(x[0])"), words, folder="run")
    assert martnet(capsys, "resume", "run", "trainer.steps=5")[0] == 0
    events = EventAccumulator("run/tensorboard").Reload().Scalars("residual")
    assert [event.step for event in events] == [1, 2, 3, 4, 5]
    expected = read_metrics(Path("run/metrics.csv"))["residual"][1:]
    assert [event.value for event in events] == pytest.approx(expected, rel=1e-6)


def test_check_draws_a_domain_even_if_it_then_refuses_it(capsys):
    def reds(boundary):
        Path("mine.yaml").write_text(yaml.dump(spec(dim=2, domain=BOX, boundary=boundary)))
        status, output, _ = martnet(capsys, "check", "problem=mine.yaml")
        assert "outputs/mine-domain.png" in output
        return status, (imread("outputs/mine-domain.png")[..., :3] == (1, 0, 0)).all(2).any()

    assert reds("u = x[0]") == (0, False)
    assert reds([{"part": "x0_low", "condition": "u = 1"}]) == (2, True)
