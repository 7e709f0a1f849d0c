import pytest
import torch

from martnet_cli.base.package_data import EXPERIMENTS
from martnet_cli.cli.composing import compose_job
from martnet_cli.methods.paper.epochs import EPOCHS_AT_ONCE
from martnet_cli.methods.paper.increments import Increments
from martnet_cli.reading.yaml_file import read_yaml
from martnet_cli.training.optimizers import learning_rate
from tests.helpers import built_in, method, problem, shaken, summary_of

SMALL = [
    "method=paper",
    "sampler.paths=40",
    "method.batch=5",
    "sampler.dt=0.05",
    "sampler.horizon=0.5",
]


def gradient(built):
    return torch.cat([weight.grad.flatten() for weight in built.parameters()])


def plain_increment(built, path, time, k):
    """The paper's equation for one path, written out for laplace(u) - u^3 = x[0]."""
    paths = built.source.pool(0)
    x = paths.x(torch.arange(paths.first[path], paths.last[path] + 1))
    u = built.solution(x).tolist()
    f = [(value**3 + float(point[0])) / 2 for value, point in zip(u, x, strict=True)]
    last, total = len(u) - 1, 0.0
    for i in range(time, min(time + max(k, 1), last)):
        dt = 0.05 * (float(paths.last_fraction[path]) if i == last - 1 else 1)
        total += u[i + 1] - u[i] - dt * ((f[i] + f[i + 1]) / 2 if k else f[i])
    return total


@pytest.mark.parametrize("per_step", [False, True])
@pytest.mark.parametrize("k", [0, 1, 3])
def test_the_loss_equals_a_plain_loop(k, per_step):
    made = problem(equation="laplace(u) - u^3 = x[0]")
    built = method(made, *SMALL, f"method.k={k}", f"method.batch_per_step={per_step}")
    shaken(built.model)
    (stretches, _), paths = built.epochs.batch(0), built.source.pool(0)
    owners = torch.searchsorted(paths.last, stretches.first)
    expected = 0.0
    for time in range(10):
        batch = (owners[stretches.time == time] if per_step else owners).tolist()
        assert len(set(batch)) == len(batch) <= 5
        expected += (sum(plain_increment(built, path, time, k) for path in batch) / 5) ** 2 / 10
    assert built.backward(0)["martingale"].value.item() == pytest.approx(expected, rel=1e-4)


def test_a_batch_taken_in_parts_has_the_same_gradient():
    words = [*SMALL, "method.k=3", "loss.martingale_power=0.375", "loss.total_power=0.75"]
    whole, parted = (method(built_in("fokker_planck5d"), *words) for _ in range(2))
    parted.epochs.states_held = 12
    for built in (whole, parted):
        built.backward(0)
    torch.testing.assert_close(gradient(parted), gradient(whole), rtol=1e-4, atol=1e-6)


def test_batches_share_a_start_point_and_vary_in_size():
    built = method(problem(), *SMALL, "sampler.start=[[0.1],[0.5]]", "method.batch=[3,9]")
    paths, seen = built.source.pool(0), set()
    for epoch in range(60):
        stretches, size = built.epochs.batch(epoch)
        (start,) = set(paths.offsets[stretches.first, 0].tolist())
        assert len(stretches.first) == size
        seen.add((round(start, 1), size))
    assert {start for start, _ in seen} == {0.1, 0.5}
    assert {size for _, size in seen} == set(range(3, 10))


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("fokker_planck5d", []),
        ("fokker_planck5d", ["sampler.drift=false"]),
        ("robin20d", ["sampler.start=[0.5,0.5]"]),
    ],
)
def test_the_exact_solution_is_a_martingale_and_another_is_not(name, words):
    made = built_in(name, "problem.dim=2")
    sizes = ["sampler.paths=8000", "method.batch=8000", "sampler.dt=0.01", "sampler.horizon=0.5"]
    built = method(made, "method=paper", *sizes, "loss.feynman_kac=0", *words)
    eigenvalue = torch.tensor(2.0) if made.is_eigen else None

    def drift(function):
        increments = Increments(
            made, built.source.pool(0), function, 1, 50, built.source.plan.drift
        )
        visited = increments.visited(built.epochs.batch(0)[0])
        return abs(increments.sums(visited, eigenvalue)[0].sum().item()) / 8000

    assert drift(made.exact.scalar) < 0.015
    assert drift(lambda x: made.exact.scalar(x) + 0.3) > 0.1


def test_the_eigenvalue_penalty_looks_100_epochs_back():
    eigenvalue = method(built_in("laplace_eigen10d"), *SMALL).eigenvalue
    changes = [
        eigenvalue.change(torch.tensor(float(epoch**2)), epoch).item() for epoch in range(103)
    ]
    assert changes[99:] == [0, 100**4, (101**2 - 1) ** 2, (102**2 - 4) ** 2]


def test_the_published_fokker_planck_settings():
    job = compose_job(["experiment=paper_fokker_planck200d"])
    assert job.settings == compose_job(["problem=fokker_planck200d", "method=paper"]).settings
    sampler, optimizer = job.settings.sampler, job.settings.optimizer
    assert (sampler.mode, sampler.paths, round(sampler.horizon / sampler.dt)) == (
        "stream",
        24_000,
        1300,
    )
    halvings = [(1 / 150) / learning_rate(optimizer, epoch, 0) for epoch in (499, 500, 7499, 7500)]
    assert halvings == pytest.approx([1, 2, 2**14, 2**16])


@pytest.mark.slow
def test_it_learns_a_small_problem():
    words = [
        "problem.dim=2",
        "method=paper",
        "sampler.paths=4000",
        "method.batch=200",
        "trainer.steps=400",
    ]
    assert (
        summary_of("pbe20d", *words, "optimizer.lr=0.02", "method.boundary_points=200")["errors"][
            "rel_l2"
        ]
        < 0.15
    )


def test_local_batches_see_an_odd_error_that_blind_ones_miss():
    """Brownian motion from the centre gives x[0]^3 a constant mean, though it is not harmonic."""
    words = ["method=paper", "sampler.paths=8000", "method.batch=2000", "sampler.dt=0.05"]
    losses = {}
    for batching in ("blind", "local"):
        wide = problem(dim=1, domain={"shape": "box", "low": -9, "high": 9})
        built = method(wide, *words, "sampler.horizon=1", f"method.batching={batching}")
        weight = next(iter(built.parameters()))
        built.solution = lambda x, weight=weight: x[:, 0] ** 3 + 0 * weight.sum()
        losses[batching] = built.backward(0)["martingale"].value.item()
    assert losses["local"] > 8 * losses["blind"]


def test_local_batches_are_near_one_another_and_stay_within_their_paths():
    words = [*SMALL, "sampler.paths=4000", "method.batch=8", "method.k=3"]
    built = method(problem(), *words, "method.batching=local")
    (stretches, size), paths = built.epochs.batch(0), built.source.pool(0)
    x = paths.x(stretches.first).view(-1, size, 3)
    assert x.var(1).sum(1).mean() < 0.4 * x.flatten(0, 1).var(0).sum()
    ends = paths.last[torch.searchsorted(paths.last, stretches.first)]
    assert (stretches.steps >= 1).all() and (stretches.first + stretches.steps <= ends).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_built_in_condition_gives_a_positive_eigenfunction_that_vanishes_on_the_boundary(seed):
    words = ["experiment=tuned_laplace_eigen10d", f"seed={seed}", "sampler.paths=40"]
    built = method(built_in("laplace_eigen10d"), *words, "method.batch=5")
    assert "boundary" not in built.backward(0)
    built.settle()
    x = torch.zeros(2, 10, dtype=torch.float64)
    x[1, 3] = 1
    centre, wall = built.model.evaluate(x)[:, 0]
    assert centre > 0 and wall == 0


@pytest.mark.parametrize("file", sorted(EXPERIMENTS.glob("tuned_*")), ids=lambda file: file.stem)
def test_a_tuned_set_up_is_its_published_one_but_for_what_it_lists(file):
    tuned = compose_job([f"experiment={file.stem}"])
    published = compose_job([f"experiment={file.stem.replace('tuned', 'paper')}"])
    assert tuned.problem == published.problem and tuned.settings.optimizer.name == "soap"
    for group in ("method", "network", "sampler", "loss"):
        listed = read_yaml(file).get(group, {})
        ours, theirs = (getattr(job.settings, group).model_dump() for job in (tuned, published))
        assert {key for key in ours if ours[key] != theirs[key]} == set(listed)


@pytest.mark.parametrize("more", [[], ["method.batch_per_step=true"], ["method.batching=local"]])
def test_epochs_that_are_prepared_together_are_those_prepared_alone(more, monkeypatch):
    words = [*SMALL, *more, "method.k=2", "method.batch=[3,5]", "sampler.refresh=5"]
    made, losses = problem(equation="laplace(u) - u^3 = x[0]", boundary="u = x[1]"), []
    for together, steps in ((1, range(7)), (3, range(7)), (3, [4])):
        monkeypatch.setitem(EPOCHS_AT_ONCE, "cpu", together)
        built = method(made, *words)
        terms = [built.backward(step) for step in steps]
        losses.append([[own[n].value.item() for n in ("martingale", "boundary")] for own in terms])
    alone, in_blocks, resumed = map(torch.tensor, losses)
    torch.testing.assert_close(in_blocks[:, 0], alone[:, 0], rtol=1e-4, atol=0)
    torch.testing.assert_close(in_blocks[:, 1], alone[:, 1], rtol=0.2, atol=0)
    assert len(in_blocks[:, 1].unique()) == 7
    assert torch.equal(resumed[0], in_blocks[4])
