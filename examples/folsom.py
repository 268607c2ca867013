"""Choose a risk level for Folsom Reservoir on half of its history, and test it on the other half.

    python examples/folsom.py folsom-daily-w2016.csv

The file is examples/folsom/data/folsom-daily-w2016.csv in the GitHub repository jdherman/ptreeopt (MIT licence; Jon
Herman and Matteo Giuliani). The inflows are real. The demand and the cost are illustrative.
"""

import sys
from collections.abc import Callable

from risk_agents import Backtest, Grid, Series, System

DEMAND = (70, 65, 75, 90, 130, 175, 205, 185, 140, 105, 75, 70)  # thousand acre-feet a month


def step(storage: float, share: float, inflow: float, month: int) -> tuple[float, float]:
    release = min(share * DEMAND[month], storage + inflow)
    return min(storage + inflow - release, 975), (DEMAND[month] - release) ** 2 / 100


reservoir = System(step, actions=[1, 0.9, 0.8, 0.7, 0.6, 0.5], start=600, grid=Grid(0, 975, 5))


def hedging(low: float, trigger: float) -> Callable[[float], float]:
    """A usual rule: ration more as the storage falls below `trigger`."""
    return lambda storage: max(0.5, min(1, low + (1 - low) * storage / trigger))


def score(result: Backtest) -> float:
    return (result.mean + result.tail()) / 2


def main(path: str) -> None:
    inflow = Series.read(path, "inflow", every="month", cycle="year")
    rules = [hedging(low / 10, trigger) for low in range(10) for trigger in range(100, 976, 100)]
    for name, past, future in (("1904-60", inflow[:672], inflow[672:]), ("1960-2016", inflow[672:], inflow[:672])):
        choice = reservoir.choose(past, rivals={"hedging": rules, "full release": lambda storage: 1})
        policies = {
            "the choice": choice.plan,
            "hedging": min((score(reservoir.backtest(rule, past)), i, rule) for i, rule in enumerate(rules))[-1],
            "full release": lambda storage: 1,
            **{risk: reservoir.plan(past, risk, regimes=choice.regimes) for risk in ("mean", "cvar:0.9")},
        }
        print(f"Chosen on {name}. {choice}\nOn the other half:")
        for label, policy in policies.items():
            result = reservoir.backtest(policy, future)
            print(f"  {label:14}score {score(result):<7.4g}{result}")


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
