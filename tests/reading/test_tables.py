from pathlib import Path

import h5py
import numpy as np
import pytest

from martnet_cli import InputError
from martnet_cli.reading.tables import read_array, read_points

CLEAN = np.array([[0.5, -1.25], [2.0, 0.001], [-0.125, 3.5]])
PLAIN = "0.5,-1.25\n2.0,1e-3\n-0.125,3.5\n"
TEXTS = {
    "plain": PLAIN,
    "header": "x,y\n" + PLAIN,
    "quoted": '"x","y"\n"0.5","-1.25"\n"2.0","1e-3"\n"-0.125","3.5"\n',
    "comments": "Points, run 3\n\n# by hand\nx0,x1\n0.5,-1.25 # a\n,\n2,1e-3\n\n-.125,3.5",
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": "  0.5   -1.25\n  2.0   1D-3\n -0.125  3.5\n",
    "comma and space": PLAIN.replace(",", ", "),
    "decimal commas": "sep=;\nx;y\n0,5;-1,25\n2;1E-03\n-0,125;3,5\n",
    "decimal commas with tabs": "0,5\t-1,25\n2\t0,001\n-0,125\t3,5\n",
    "quoted decimal commas": '"0,5","-1,25"\n2,"0,001"\n"-0,125","3,5"\n',
    "pandas": ",x,y\n0,0.5,-1.25\n1,2.0,0.001\n2,-0.125,3.5\n",
    "pandas, filtered": ",x,y\n4,0.5,-1.25\n9,2.0,0.001\n2,-0.125,3.5\n",
    "pandas without names": ",0,1\n0,0.5,-1.25\n1,2.0,0.001\n2,-0.125,3.5\n",
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "typographic minus": PLAIN.replace("-", "−"),
    "units": "x,y\nm,[1/s]\n" + PLAIN,
    "fence": "```csv\nx,y\n" + PLAIN + "```\n",
    "markdown": "| x | y |\n|:---|---:|\n| 0.5 | -1.25 |\n| 2 | 1e-3 |\n| -0.125 | 3.5 |\n",
    "old mac": PLAIN.replace("\n", "\r"),
}


def points(content, dim=2):
    Path("p.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return np.concatenate(list(read_points("p.csv", dim)))


@pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)
def test_every_way_of_saving_gives_the_clean_table(text):
    np.testing.assert_array_equal(points(text), CLEAN)
    np.testing.assert_array_equal(read_array("p.csv", "Q"), CLEAN)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings(encoding):
    text = ("Größe,é\n" + PLAIN).replace("\n", "\r\n")
    np.testing.assert_array_equal(points(text.encode(encoding)), CLEAN)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.5,1\n0.5,abc\n", "line 2: 'abc'"),
        ("0.5,abc\n0.5,1\n", "line 1: 'abc'"),
        ("x,y\n0.5,1\n0.5\n", "line 3 has 1"),
        ("0.5,1\n,1\n", "line 2: empty cell"),
        ("0,5;1\n0.5;1\n", "line 2"),
        ("1,234\t5\n2,500\t1\n", "decimals or thousands"),
        ("0,1\n0.5,0.25\n", "column labels"),
        ("#N/A,1\n0.5,1\n", "line 1: #N/A"),
        ("x,y,z\n1,2,3\n", "more coordinates"),
        ("x,y\nn/a,n/a\n0.5,1\n", "line 2"),
        ("x,y\n1,abc\n0.5,1\n", "line 2"),
        ("x,y\n", "no row of numbers"),
        ("", "no row of numbers"),
    ],
)
def test_faults_and_ambiguity_name_the_line(text, message):
    with pytest.raises(InputError, match=message):
        points(text)


@pytest.mark.parametrize("header", ["y;name;x", "x[1];u;x[0]", "X2;;X1"])
def test_named_coordinates_are_taken_by_name(header):
    assert points(f"{header}\n0,5;probe 1;2\n1;probe 2;-3\n").tolist() == [[2, 0.5], [-3, 1]]


def test_dashes_under_named_coordinates_are_their_units():
    np.testing.assert_array_equal(points("x,y\n-,-\n" + PLAIN), CLEAN)


def test_one_comma_is_read_by_the_dimension_or_refused():
    assert points("1,5\n2,25\n", 1).tolist() == [[1.5], [2.25]]
    assert points("1,5\n2,25\n", 2).tolist() == [[1, 5], [2, 25]]
    with pytest.raises(InputError, match="two integers or one number"):
        read_array("p.csv", "Q")


def test_binary_files():
    np.save("p.npy", np.asfortranarray(CLEAN.astype(">f8")))
    with h5py.File("p.h5", "w") as handle:
        handle["group/anything"] = CLEAN
    for name in ("p.npy", "p.h5"):
        np.testing.assert_array_equal(np.concatenate(list(read_points(name, 2))), CLEAN)
        with pytest.raises(InputError, match="dim 3"):
            list(read_points(name, 3))


def test_a_pickled_array_is_refused():
    np.save("p.npy", np.array([{"a": 1}], dtype=object))
    with pytest.raises(InputError, match="cannot be read"):
        read_array("p.npy", "Q")


def test_a_long_file_comes_in_pieces_and_in_order():
    values = np.random.default_rng(0).random((6000, 100))
    np.savetxt("long.txt", values)
    pieces = list(read_points("long.txt", 100))
    assert len(pieces) > 1
    np.testing.assert_array_equal(np.concatenate(pieces), values)


@pytest.mark.parametrize(
    "text",
    [
        "0.5,1,7\n2,-3,8.5\n",
        "x0,x1,u\n0.5,1,7\n2,-3,8.5\n",
        "u (K);note;y [m];x [m]\n7;a;1;0,5\n8,5;b;-3;2\n",
        ",T,x,y\n0,7,0.5,1\n1,8.5,2,-3\n",
        "u,r,z\n7,0.5,1\n8.5,2,-3\n",
        "% Model: plate.mph\n% x y u\n0.5  1  7\n2  -3  8.5\n",
    ],
)
def test_a_column_of_values_comes_last(text):
    Path("t.csv").write_text(text)
    assert next(read_points("t.csv", 2, valued=True)).tolist() == [[0.5, 1, 7], [2, -3, 8.5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [("x,y\n1,2\n", "no column u"), ("x,y,a,b\n1,2,3,4\n", "no column u"), ("1.5,2\n", "has 2")],
)
def test_a_missing_column_of_values_is_named(text, message):
    Path("t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        list(read_points("t.csv", 2, valued=True))


def test_values_in_a_dataset_of_their_own():
    with h5py.File("t.h5", "w") as handle:
        handle["mesh/nodes"], handle["u"] = CLEAN, [1, 2, 3]
    found = next(read_points("t.h5", 2, valued=True))
    np.testing.assert_array_equal(found, np.column_stack([CLEAN, [1, 2, 3]]))
