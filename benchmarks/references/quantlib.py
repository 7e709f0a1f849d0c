"""Prices from QuantLib's quickest engine for each option. `fineness` multiplies its resolution."""

from typing import Any

import numpy as np

from benchmarks.references.closed_forms import Array, Spec

DAYS = 360
"""In a year, so that quarters and months are whole days."""


def _market() -> tuple[Any, Any]:
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2020)
    return ql, today


def _curve(rate: float) -> Any:
    ql, today = _market()
    return ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual360()))


def heston(spec: Spec, x: Array, fineness: int = 1) -> Array:
    """By Fourier's integral, with Gauss and Laguerre's nodes."""
    (ql, today), own, prices = _market(), spec["parameters"], []
    end = ql.EuropeanExercise(today + round(DAYS * spec["time"]["end"]))
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 1.0), end)
    for price, variance in x:
        start = _curve(0.0), _curve(0.0), ql.QuoteHandle(ql.SimpleQuote(price)), variance
        process = ql.HestonProcess(*start, own["kappa"], own["theta"], own["xi"], own["rho"])
        option.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process), 32 * fineness))
        prices.append(option.NPV())
    return np.array(prices)


def bermudan_put(spec: Spec, x: Array, fineness: int = 1) -> Array:
    """By finite differences, with one solve for all the points."""
    (ql, today), own, end = _market(), spec["parameters"], spec["time"]["end"]
    days, strike = np.linspace(0, DAYS * end, own["periods"] + 1)[1:], own["strike"]
    dates, side = ql.BermudanExercise([today + round(day) for day in days]), 400 * fineness
    vol = ql.BlackConstantVol(today, ql.NullCalendar(), own["vol"], ql.Actual360())
    start = ql.QuoteHandle(ql.SimpleQuote(strike)), _curve(0.0), _curve(own["rate"])
    process = ql.BlackScholesMertonProcess(*start, ql.BlackVolTermStructureHandle(vol))
    # The nodes crowd around the strike, and reach well beyond the points.
    reach = np.abs(np.log(x / strike)).max() + 5 * own["vol"] * end**0.5
    ends = np.log(strike) - reach, np.log(strike) + reach
    mesher = ql.FdmMesherComposite(ql.Concentrating1dMesher(*ends, side, (np.log(strike), 0.1)))
    payoff = ql.FdmLogInnerValue(ql.PlainVanillaPayoff(ql.Option.Put, strike), mesher, 0)
    conditions = ql.FdmStepConditionComposite.vanillaComposite(
        ql.DividendSchedule(), dates, mesher, payoff, today, ql.Actual360()
    )
    problem = ql.FdmSolverDesc(
        mesher, ql.FdmBoundaryConditionSet(), conditions, payoff, end, side, 0
    )
    operator = ql.FdmBlackScholesOp(mesher, process, strike)
    solver = ql.Fdm1DimSolver(problem, ql.FdmSchemeDesc.Douglas(), operator)
    return np.array([solver.interpolateAt(np.log(price)) for (price,) in x])


def basket_call(spec: Spec, x: Array, fineness: int = 1) -> Array:
    """On the mean of two assets, with the strike 100, by Choi's quadrature."""
    (ql, today), own, prices = _market(), spec["parameters"], []
    end = ql.EuropeanExercise(today + round(DAYS * spec["time"]["end"]))
    payoff = ql.AverageBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100.0), 2)
    option = ql.BasketOption(payoff, end)

    def asset(price: float, vol: float) -> Any:
        flat = ql.BlackConstantVol(today, ql.NullCalendar(), vol, ql.Actual360())
        start = ql.QuoteHandle(ql.SimpleQuote(price)), _curve(0.0), _curve(own["r"])
        return ql.BlackScholesMertonProcess(*start, ql.BlackVolTermStructureHandle(flat))

    for point in x:
        assets, matrix = list(map(asset, point, own["vol"])), [[1, own["rho"]], [own["rho"], 1]]
        option.setPricingEngine(ql.ChoiBasketEngine(assets, ql.Matrix(matrix), 5.0 * fineness))
        prices.append(option.NPV())
    return np.array(prices)
