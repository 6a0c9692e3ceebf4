"""The American put, beside QuantLib's finite differences and its integral equation."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

import adaptgrid as ag
from experiments.benchmarks.timed_problems import milliseconds
from experiments.benchmarks.timing import best_times, print_table
from experiments.cases import obstacles as put

METHOD = """\
## An American option

A put with K = 40, r = 0.06, σ = 0.2 and T = 1, to an error of 1e-5 at S = 36. The true value is
from QuantLib's `QdFpAmericanEngine` at its highest precision. That engine solves an integral
equation for the boundary, which only this model has.

Our time includes the run that checks the result. With the target as `tol`, it holds for all S from
30 to 54. Tuned, each side gets the cheapest setting of a list that meets the target at S = 36,
which takes knowing the answer. The finite differences are `FdBlackScholesVanillaEngine`, whose
error is of order 1 in the step.
"""
TARGET = 1e-5
SPOT = 36.0

#: Our tolerances, and QuantLib's steps and nodes, each from the cheapest.
TOLS = (1e-3, 3e-4, 1e-4, 3e-5, TARGET)
GRIDS = ((51_200, 1_600), (38_400, 3_200), (51_200, 3_200), (51_200, 6_400))


def ours(tol: float) -> float:
    return float(ag.solve(put.american_put(), tol=tol)(np.log(SPOT / put.STRIKE)))


def quantlib(engine: Callable[[Any, Any], Any]) -> float:
    """Return the price by the engine that is made from the module and the process."""
    import QuantLib

    today, days = QuantLib.Date(1, 1, 2025), QuantLib.Actual365Fixed()
    QuantLib.Settings.instance().evaluationDate = today
    volatility = QuantLib.BlackConstantVol(today, QuantLib.NullCalendar(), put.VOLATILITY, days)
    process = QuantLib.BlackScholesProcess(
        QuantLib.QuoteHandle(QuantLib.SimpleQuote(SPOT)),
        QuantLib.YieldTermStructureHandle(QuantLib.FlatForward(today, put.RATE, days)),
        QuantLib.BlackVolTermStructureHandle(volatility),
    )
    option = QuantLib.VanillaOption(
        QuantLib.PlainVanillaPayoff(QuantLib.Option.Put, put.STRIKE),
        QuantLib.AmericanExercise(today, today + round(365 * put.MATURITY)),
    )
    option.setPricingEngine(engine(QuantLib, process))
    return float(option.NPV())


def differences(steps: int, nodes: int) -> float:
    return quantlib(lambda ql, process: ql.FdBlackScholesVanillaEngine(process, steps, nodes))


def integral_equation(scheme: str) -> float:
    def engine(ql: Any, process: Any) -> Any:
        return ql.QdFpAmericanEngine(process, getattr(ql.QdFpAmericanEngine, scheme)())

    return quantlib(engine)


def rows() -> Iterator[list[str]]:
    truth = integral_equation("highPrecisionScheme")
    tol = next(tol for tol in TOLS if abs(ours(tol) - truth) <= TARGET)
    for grid in GRIDS:
        if abs((price := differences(*grid)) - truth) <= TARGET:
            break
    scheme = next(
        name
        for name in ("fastScheme", "accurateScheme", "highPrecisionScheme")
        if abs(integral_equation(name) - truth) <= TARGET
    )
    pricers = {
        f"Finite differences, tuned: {grid[0]:,} steps, {grid[1]:,} nodes": partial(
            differences, *grid
        ),
        f"Ours, `tol={TARGET:g}`": partial(ours, TARGET),
        f"Ours, tuned: `tol={tol:g}`": partial(ours, tol),
        f"QdFp, `{scheme}`": partial(integral_equation, scheme),
    }
    times = best_times(*pricers.values(), seconds=0, repeats=2)
    prices = [price, *(pricer() for pricer in list(pricers.values())[1:])]
    for name, price, time in zip(pricers, prices, times, strict=True):
        yield [name, f"{abs(price - truth):.1e}", milliseconds(time), f"{times[0] / time:,.1f}×"]


def main() -> None:
    print(METHOD)
    if find_spec("QuantLib"):
        print_table(["Method", "Error", "Time, ms", "Speed"], rows())
    else:
        print("This was left out: QuantLib comes with the `bench` extra.")


if __name__ == "__main__":
    main()
