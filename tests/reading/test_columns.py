"""Every column and row is used as its name says, or the user is told what was done with it."""

import os
import random
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

from martnet_cli import InputError
from martnet_cli.reading.tables import read_array, read_points
from tests.helpers import COMMAND, ROOT, martnet

TIMED_RUN = ROOT / "tests/fixtures/v7/shaped-timed"


def read(text, dim=1, **kind):
    Path("p.csv").write_text(text, "utf-8")
    return np.concatenate(list(read_points("p.csv", dim, **kind))).tolist()


@pytest.mark.parametrize(
    "name", ["t", "T", "time_years", "Zeit", "t/s", "Time (s)", "t [d]", "t_s"]
)
def test_a_time_is_known_by_many_names(name):
    assert read(f"{name},x\n0.25,0.5\n", timed=True) == [[0.5, 0.25]]
    assert read(f"r,{name}\n0.5,0.25\n", timed=True) == [[0.5, 0.25]]


@pytest.mark.parametrize("name", ["tau", "time_to_maturity", "elapsed [s]", "t1"])
def test_what_may_be_the_time_is_not_guessed_at(name, caplog):
    assert read(f"x,{name}\n0.5,0.25\n", timed=True) == [[0.5]]
    assert f"If '{name}' is the time" in caplog.text


@pytest.mark.parametrize(
    "head", ["x,T [K],t [s]", "x,T,t", "x,T,time\nm,K,s", "x T [K] t [s]", "# x,u,t", "r,u,t"]
)
def test_a_temperature_is_no_time(head):
    row = "0.5,300,0.25".replace(",", "," if "," in head else " ")
    assert read(f"{head}\n{row}\n", timed=True, valued=True) == [[0.5, 0.25, 300]]


def test_a_lone_capital_t_is_the_value_if_nothing_else_is(caplog):
    assert read("x,T\n0.5,300\n", timed=True, valued=True) == [[0.5, 300]]
    assert "took 'T' as u" in caplog.text


@pytest.mark.parametrize(
    "text",
    ["y,x,u\n1,2,\n", "y [m] x [m]\n1 2\n", "y/m;x/m\n1;2\n", "# y x\n1 2\n", '"y" "x"\n7 1 2\n'],
)
def test_coordinates_go_by_their_names(text):
    assert read(text, 2) == [[2, 1]]


def test_a_first_row_is_not_taken_for_units():
    assert np.isnan(read("x,y\nNaN,NaN\n1,2\n", 2)[0]).all()
    assert read("x,side,kind\n1,right,wall\n0,left,wall\n") == [[1], [0]]
    with pytest.raises(InputError, match="line 2: '1/2' is not a number"):
        read("x,y\n1/2,1/4\n1,2\n", 2)


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("x,y,weight\n1,2,3\n", "left out 'weight'"),
        ("x,y,t\n1,2,3\n", "left out 't'"),
        ("b,a\n1,2\n", "took 'b', 'a' as x, in that order"),
        ("x,y\nm,m\n1,2\n", "line 2: skipped as a row of units"),
    ],
)
def test_what_no_name_settles_is_said(text, told, caplog):
    caplog.set_level("INFO", "martnet_cli")
    assert read(text, 2) == [[1, 2]]
    assert told in caplog.text


def test_arrays_with_times(caplog):
    with h5py.File("p.h5", "w") as handle:
        handle["x"], handle["t"], handle["u"], handle["w"] = [1, 2], [3, 4], [5, 6], [7, 8]
    assert next(read_points("p.h5", 1, True, True)).tolist() == [[1, 3, 5], [2, 4, 6]]
    assert "left out 'w'" in caplog.text
    with h5py.File("q.h5", "w") as handle:
        handle["x1"], handle["x0"], handle["time"] = [1, 2], [3, 4], 0.5
    assert next(read_points("q.h5", 2, timed=True)).tolist() == [[3, 1, 0.5], [4, 2, 0.5]]
    np.save("p.npy", [[0.25, 0.5]])
    assert next(read_points("p.npy", 1, timed=True)).tolist() == [[0.5, 0.25]]
    assert "first column is taken as t" in caplog.text


@pytest.mark.parametrize("output", ["g.csv", "g.h5", "g.npy"])
def test_a_grid_has_its_time_and_reads_back(output, capsys):
    assert martnet(capsys, "predict", TIMED_RUN, "--grid", 3, "--time", 0.1, "-o", output)[0] == 0
    status, text, _ = martnet(capsys, "verify", TIMED_RUN, "--against", output)
    assert (status, text.split()[:2]) == (0, ["rel_l2", "0.00e+00"])
    assert (
        "outside this run's times"
        in martnet(capsys, "predict", TIMED_RUN, "--grid", 3, "--time", 500)[2]
    )


@pytest.mark.parametrize("name", ["-", "/dev/stdin"])
@pytest.mark.skipif(os.name != "posix", reason="it needs /dev/stdin")
def test_a_pipe_loses_no_row(name, sine_run):
    text = "x,y\n" + "0.250000000,0.500000000\n" * 60_000
    done = subprocess.run(
        [*COMMAND, "predict", sine_run, name], input=text, capture_output=True, text=True
    )
    assert done.stdout.count("\n") == 60_001


NAMES = [["x", "y"], ["x0", "x1"], ["X [m]", "Y [m]"], ["x[0]", "x[1]"], ["x1 (cm)", "x2 (cm)"]]


def random_table(rng):
    """Its text, and its rows as x, y, t and u."""
    names = [*rng.choice(NAMES), rng.choice(["t", "time", "t [s]", "Zeit"]), "u", "note"]
    rows = [[round(rng.uniform(-9, 9), 2) for _ in range(4)] for _ in range(rng.randrange(1, 5))]
    order, mark = rng.sample(range(5), 5)[: rng.choice([5, 5, 4])], rng.choice(",;\t |")
    order += sorted(set(range(4)) - set(order))
    point = "," if mark == ";" and rng.random() < 0.5 else "."
    cells = [[*(str(own).replace(".", point) for own in row), "wall"] for row in rows]
    lines = [mark.join(row[i] for i in order) for row in [names, *cells]]
    return rng.choice(["", "Probes\n", "# by hand\n\n"]) + rng.choice(["\n", "\r\n"]).join(
        lines
    ), rows


def test_random_tables_are_read_by_their_names():
    for seed in range(300):
        text, rows = random_table(random.Random(seed))
        assert read(text, 2, timed=True, valued=True) == rows, text


def test_garbled_tables_are_read_or_refused():
    refused = 0
    for seed in range(1500):
        rng = random.Random(seed)
        text = list(random_table(rng)[0].split("\n", rng.randrange(2))[-1])
        for _ in range(rng.randrange(1, 5)):
            place = rng.randrange(len(text) + 1)
            text[place : place + rng.randrange(6)] = rng.choice([*',;\t |"#%\n\0²[(/-', "nan", ""])
        try:
            kind = {"timed": rng.random() < 0.5, "valued": rng.random() < 0.5}
            assert 2 + kind["valued"] <= len(read("".join(text), 2, **kind)[0]) <= 4
            read_array("p.csv", "Q")
        except InputError:
            refused += 1
    assert refused > 500
