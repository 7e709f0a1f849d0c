import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from martnet_cli import InputError
from martnet_cli.formulas.formula import Scope
from tests.helpers import CPU, random

A = np.array([[1.0, 2, 0], [0.5, -1, 3], [2, 0, 1]])
X = random().normal(3, 3)  # as many points as coordinates, so that a mixed-up axis would run
UNARY = "sin cos tan sinh cosh tanh exp log sqrt abs sign sum prod mean min max".split()  # noqa: SIM905
NUMPY = {name: getattr(np, name) for name in [*UNARY, "where", "dot", "linspace"]} | {
    "atan": np.arctan,
    "atan2": np.arctan2,
    "norm": np.linalg.norm,
}
NUMPY["min"] = lambda a, b=None: np.min(a) if b is None else np.minimum(a, b)
NUMPY["max"] = lambda a, b=None: np.max(a) if b is None else np.maximum(a, b)


def ours(text):
    value = Scope(3, CPU, {"A": A.tolist(), "v": [1, -2, 0.5], "r": "dot(x, x)"}).formula(
        text, "f"
    )(X)
    return value.expand(len(X), *value.shape[1:]).numpy()


def numpys(text):
    names = NUMPY | {"A": A, "v": np.array([1, -2, 0.5]), "pi": np.float64(np.pi), "d": 3}
    with np.errstate(all="ignore"):
        rows = [eval(text.replace("^", "**"), names | {"x": x, "r": x @ x}) for x in X.numpy()]
    return np.array(rows, dtype=float)


@pytest.mark.parametrize(
    "text",
    [
        "-x^2", "2^-x[0]^2", "2^3^2", "1 - 2 - x/4/2", "A @ x", "x @ A", "A*x", "A @ A @ x",
        "(A*x[0]) @ x", "x[::-1] + x[d - 1]", "dot(x[:-1], x[1:])", "A[1] + A[:, 2]*A[0, 1]",
        "where(x > 0, x, r)", "norm(A)", "linspace(0, x[0], d)", "max(x, 0) + min(x)",
        "atan2(x[1], x[0])", "dot([x[1], 1, pi], v)", "where(0 < x[0] < 1, 1, 2)",
    ],
)  # fmt: skip
def test_formulas_agree_with_numpy(text):
    np.testing.assert_allclose(ours(text), numpys(text), rtol=1e-12)


TEXTS = st.recursive(
    st.sampled_from(["x", "v", "A", "r", "pi", "x[0]", "x[1:]", "(pi/4)", "x[5]", "q"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/^@"), inner),
        st.builds("{}({})".format, st.sampled_from([*UNARY, "atan", "norm", "-"]), inner),
        st.builds(
            "{}({}, {})".format, st.sampled_from(["dot", "min", "max", "atan2"]), inner, inner
        ),
        st.builds("where({} < {}, {}, pi)".format, inner, inner, inner),
        st.builds("({})[{}]".format, inner, st.sampled_from(["0", "-1", "::2", "0, 1"])),
    ),
    max_leaves=5,
)


@settings(max_examples=400)
@given(TEXTS)
def test_any_formula_agrees_with_numpy_or_both_refuse(text):
    try:
        expected = numpys(text)
    except (ValueError, IndexError, NameError, TypeError):
        with pytest.raises(InputError):
            ours(text)
    else:
        np.testing.assert_allclose(ours(text), expected, rtol=1e-7, atol=1e-12)


@settings(max_examples=400)
@given(st.text("x0129.e+-*/^@()[],:<=_ 'Aπ²\\{", max_size=12))
def test_any_text_gives_a_value_or_a_message(text):
    try:
        assert len(ours(text)) == len(X)
    except InputError as error:
        assert str(error).startswith("f: ")


def test_pasted_symbols():
    np.testing.assert_allclose(ours("−2π × x² + x⁻¹"), numpys("-2*pi*x^2 + 1/x"))


def test_a_long_sum_is_no_deep_nesting():
    np.testing.assert_allclose(ours(" + ".join(["x[0]"] * 1000)), 1000 * X[:, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y + 1", r"use x\[1\]"),
        ("sine(x)", "Did you mean 'sin'"),
        ("2x", r"product with \*"),
        ("x.sum()", "not part of the formula language"),
        ("__import__('os')", "not part of the formula language"),
        ("[i for i in x]", "not part of the formula language"),
        ("x[3]", "from 0 to 2"),
        ("x + x[1:]", "lengths 3 and 2"),
        ("u", "only in the equation"),
        ("linspace(0, 1, 1e12)", "MARTNET_MAX_ARRAY_SIZE"),
        ("1+" * 20_000 + "1", "MARTNET_MAX_FORMULA_LENGTH"),
        ("-" * 300 + "1", "MARTNET_MAX_NESTING"),
        ("(" * 300 + "1" + ")" * 300, "nested"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_remedy(text, message):
    with pytest.raises(InputError, match=message):
        ours(text)


def test_a_tower_of_powers_is_refused_as_not_finite():
    with pytest.raises(InputError, match="not finite"):
        Scope(1, CPU, {"a": "9^9^9"})
    assert torch.isinf(Scope(1, CPU, {}).formula("9^9^9", "f")())


@pytest.mark.parametrize("last", [0, 4, 0.5, -1])
def test_a_table_of_monomials(last):
    powers = [[0, 0, 0], [2, 0, 1], [0, 3, last]]
    x = np.array([[-0.5, 2.0, 3.0], [1.5, -1.0, 0.25]])
    scope = Scope(3, CPU, {"powers": powers})
    found = scope.formula("prod(x^powers, 1)", "key")(torch.tensor(x))
    np.testing.assert_allclose(found, (x[:, None] ** np.array(powers)).prod(2))
