"""Small families with closed forms, one of each kind."""

from tests.helpers import BALL, BOX

UNIT = {"shape": "box", "low": 0, "high": 1}
SPACE = {"shape": "space"}


def between(low, high, **more):
    return {"low": low, "high": high, **more}


def _family(dim, domain, parameters, equation, exact, **more):
    given = {"dim": dim, "domain": domain, "parameters": parameters, "equation": equation}
    return given | {"exact": exact} | more


FAMILIES = {
    "rate": _family(
        1, BOX, {"k": between(1, 3)}, "laplace(u) = k^2*u", "cosh(k*x[0])/cosh(k)", boundary="u = 1"
    ),
    "source": _family(
        5, BALL, {"q": between(1, 2), "b": between(-1, 1, size=2)}, "laplace(u) = -q",
        "q*(1 - dot(x, x))/(2*d) + dot(b, x[:2])", boundary="u = dot(b, x[:2])",
    ),
    "conductivity": _family(
        2, UNIT, {"a": between(0.5, 2)}, "div(exp(a*x[0])*grad(u)) = 0",
        "(1 - exp(-a*x[0]))/(1 - exp(-a))",
        boundary=[
            {"where": "x[0] < 1e-9", "condition": "u = 0"},
            {"where": "x[0] > 1 - 1e-9", "condition": "u = 1"},
            {"condition": "dn(u) = 0"},
        ],
    ),
    "film": _family(
        3,
        {"shape": "difference", "of": [BALL, BALL | {"radius": 0.5, "name": "core"}]},
        {"h": between(0.5, 3)}, "laplace(u) = 0", "(h/norm(x) + 1 - h)/(1 + h)",
        boundary=[{"part": "core", "condition": "u = 1"}, {"condition": "dn(u) + h*u = 0"}],
    ),
    "materials": _family(
        1, BOX, {"k": between(0.5, 4)}, "div(where(x[0] < 0, 1, k)*grad(u)) = 0",
        "where(x[0] < 0, k*(x[0] + 1), k + x[0])/(k + 1)", boundary="u = (x[0] + 1)/2",
    ),
    "hot": _family(
        1, UNIT, {"b": between(0.2, 1)}, "div((1 + b*u)*grad(u)) = 0",
        "(sqrt(1 + b*(2 + b)*x[0]) - 1)/b", boundary="u = x[0]",
    ),
    "nonlinear": _family(
        2, BALL, {"c": between(0.1, 0.5)}, "laplace(u) + 8*c*exp(u) = 0",
        "log(1/(1 + c*dot(x, x))^2)", boundary="u = -2*log(1 + c)",
    ),
    "jump": _family(
        2, BALL, {"g": between(1, 2)}, "laplace(u) = 0",
        "g*(0.5 + atan(2*x[1]/max(1 - dot(x, x), 1e-300))/pi)",
        boundary="u = where(x[1] > 0, g, 0)",
    ),
    "heat": _family(
        1, UNIT, {"k": between(0.5, 2), "c": between(0, 3)}, "u_t = k*laplace(u) - c*u",
        "exp(-(k*pi^2 + c)*t)*sin(pi*x[0])",
        time={"end": 0.1}, initial="u = sin(pi*x[0])", boundary="u = 0",
    ),
    "point": _family(
        3, SPACE, {"k": between(0.5, 2)}, "u_t + k*laplace(u) = 0", "exp(-k*(1 - t))*cos(x[0])",
        time={"end": 1}, terminal="u = cos(x[0])", region={"point": 0},
    ),
    "control": _family(
        1, SPACE, {"w": between(0.5, 2)}, "u_t + laplace(u) + inf(a*grad(u)[0] + w*a^2) = 0",
        "w*x[0]^2/(w + 1 - t) + 2*w*log(1 + (1 - t)/w)",
        time={"end": 1}, terminal="u = x[0]^2", controls={"a": {}}, region=BOX,
    ),
}  # fmt: skip
WELL = _family(
    1, SPACE, {"w": between(1, 2)}, "-laplace(u) + w*x[0]^2*u = lam*u", "exp(-sqrt(w)*x[0]^2/2)",
    exact_eigenvalues="sqrt(w)",
)  # fmt: skip
