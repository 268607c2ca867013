"""Measures, models and the planner."""

import gymnasium as gym
import numpy as np

import risk_agents as ra
import risk_envs


class HalfWorstCase(ra.RiskMeasure):
    def compute(self, values, probs):
        return (probs @ values + np.max(values)) / 2


def run(files):
    measures = [
        ra.Mean(),
        ra.Expectile(0.7),
        ra.CVaR(0.5),
        ra.MeanCVaR(0.5, 0.9),
        ra.Entropic(0.01),
        ra.VaR(0.95),
        ra.EVaR(0.1),
        ra.ChiSquared(0.1),
        ra.MeanSemideviation(0.5),
        ra.OCE(ra.losses.PiecewiseLinear(2, 0.5)),
        ra.UBSR(ra.losses.SoftQuantile(0.2, 2)),
        ra.Spectral(lambda u: 2 * u),
        ra.parse_risk("0.8*mean+0.2*cvar:0.9"),
        HalfWorstCase(),
    ]
    yield "risks", [risk([0, 100], [0.9, 0.1]) for risk in measures]
    yield "reweighted", ra.Expectile(0.9).reweight([0, 100], probs=[0.9, 0.1])

    rows = [
        ("sound", "run", "sound", 0.9, 0),
        ("sound", "run", "worn", 0.1, 0),
        ("worn", "run", "worn", 0.95, 1),
        ("worn", "run", "sound", 0.05, 100),
        ("worn", "service", "sound", 1.0, 70),
    ]
    risk = ra.Expectile(0.9)
    ra.MDP.from_outcomes(*zip(*rows, strict=True)).write("pump.csv")
    mdp = ra.MDP.read("pump.csv")
    solution = ra.solve(mdp, risk)
    yield "labels", [list(mdp.states), list(mdp.actions), mdp.mask]
    yield "solution", [solution.average_risk, solution.bounds, solution.policy, solution.proved]
    yield "never serviced", ra.evaluate(mdp, risk, {"sound": "run", "worn": "run"}).average_risk
    yield "discounted", ra.solve(mdp, risk, discount=0.95).values
    yield "planner", ra.RVIPlanner(risk, discount=0.95).learn(mdp).average_risk
    yield "own environment", risk_envs.TabularEnv(mdp, start_probs=[0, 1]).reset(seed=0)[0]

    fork = ra.MDP.from_outcomes(["a", "a", "b", "c"], [0] * 4, ["b", "c", "b", "c"], [0.5, 0.5, 1, 1], [0, 0, 2, 6])
    yield "per state", ra.solve(fork, ra.Mean(), per_state=True).average_risks
    try:
        ra.solve(fork, ra.Mean())
    except ra.ConvergenceError as error:
        yield "no single average", error.bounds[0] <= 2.001 and error.bounds[1] >= 5.999

    transitions, rewards = np.array([[[0.5, 0.5], [0.8, 0.2]], [[0, 1], [0.1, 0.9]]]), np.array([[5, 10], [-1, 2]])
    models = ra.MDP.from_toolbox(transitions, rewards), ra.MDP.from_arrays(transitions.transpose(1, 0, 2), -rewards)
    yield "arrays", [ra.solve(each, risk, method="rvi").average_risk for each in models]

    names = ["RandomMDP", "MachineReplacement", "WaterReservoir", "Inventory"]
    built_in = [ra.MDP.from_env(gym.make(f"risk/{name}-v0")) for name in names]
    yield "built in", [ra.solve(each, risk).average_risk for each in built_in]
    yield "lake", ra.solve(ra.MDP.from_env(gym.make("FrozenLake-v1")), ra.Mean()).average_risk
    yield "comparison", ra.compare(built_in[-1], ["mean", risk], taus=[0.5, 0.9]).average_risks
