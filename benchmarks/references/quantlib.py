"""Prices from QuantLib's finite differences. `fineness` multiplies each side of its grid."""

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
    (ql, today), own, prices = _market(), spec["parameters"], []
    end = ql.EuropeanExercise(today + round(DAYS * spec["time"]["end"]))
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 1.0), end)
    for price, variance in x:
        start = _curve(0.0), _curve(0.0), ql.QuoteHandle(ql.SimpleQuote(price)), variance
        process = ql.HestonProcess(*start, own["kappa"], own["theta"], own["xi"], own["rho"])
        grid = (fineness * side for side in (50, 100, 50))
        option.setPricingEngine(ql.FdHestonVanillaEngine(ql.HestonModel(process), *grid))
        prices.append(option.NPV())
    return np.array(prices)


def bermudan_put(spec: Spec, x: Array, fineness: int = 1) -> Array:
    (ql, today), own, prices = _market(), spec["parameters"], []
    days = np.linspace(0, DAYS * spec["time"]["end"], own["periods"] + 1)[1:]
    dates = ql.BermudanExercise([today + round(day) for day in days])
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, own["strike"]), dates)
    vol = ql.BlackConstantVol(today, ql.NullCalendar(), own["vol"], ql.Actual360())
    for (price,) in x:
        start = ql.QuoteHandle(ql.SimpleQuote(price)), _curve(0.0), _curve(own["rate"])
        process = ql.BlackScholesMertonProcess(*start, ql.BlackVolTermStructureHandle(vol))
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, *[400 * fineness] * 2))
        prices.append(option.NPV())
    return np.array(prices)


def basket_call(spec: Spec, x: Array, fineness: int = 1) -> Array:
    """On the mean of two assets, with the strike 100."""
    (ql, today), own, prices = _market(), spec["parameters"], []
    end = ql.EuropeanExercise(today + round(DAYS * spec["time"]["end"]))
    payoff = ql.AverageBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100.0), 2)
    option = ql.BasketOption(payoff, end)

    def asset(price: float, vol: float) -> Any:
        flat = ql.BlackConstantVol(today, ql.NullCalendar(), vol, ql.Actual360())
        start = ql.QuoteHandle(ql.SimpleQuote(price)), _curve(0.0), _curve(own["r"])
        return ql.BlackScholesMertonProcess(*start, ql.BlackVolTermStructureHandle(flat))

    for point in x:
        assets, grid = map(asset, point, own["vol"]), (fineness * side for side in (50, 50, 25))
        option.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(*assets, own["rho"], *grid))
        prices.append(option.NPV())
    return np.array(prices)
