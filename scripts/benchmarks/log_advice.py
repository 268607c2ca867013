"""How offline policies and their off-policy evaluation stand against the truth. The manual has the tables."""

import warnings
from collections.abc import Iterator

import numpy as np
import polars as pl
from joblib import Parallel, delayed

from benchmarks.log_cases import MODELS, SETTLED_ON, Case, cases
from benchmarks.timing import header, print_row
from risk_agents import ModelBasedAgent, evaluate, solve


def mark_one_log(case: Case, seed: int) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore"):  # thin logs are the point
        mdp, behaviour, log = case.draw(seed)

        def true_risk(agent: ModelBasedAgent) -> float:
            table = behaviour.copy()  # which goes on where there is no advice
            table[np.rint(agent.states).astype(int)] = np.eye(len(mdp.actions))[np.array(agent.actions)[agent.policy]]
            return evaluate(mdp, case.risk, table, per_state=True).average_risk

        agent, plain = (ModelBasedAgent(case.risk, seed=seed, pessimism=each).learn(log) for each in ("auto", 0))
        marks = {"truth": true_risk(agent), "plain": true_risk(plain), "held_out": agent.held_out_risk}
        marks |= {"logged": evaluate(mdp, case.risk, behaviour, per_state=True).average_risk}
        marks |= {"optimum": solve(mdp, case.risk, per_state=True).average_risk}
        marks["low"], marks["high"] = agent.confidence_interval()
        marks["gain_low"], marks["gain_high"] = agent.improvement_interval()
        marks["estimated_gain"] = agent._offline_plan().cross_validate("logged").estimate - agent.held_out_risk
        return marks


def summarise(marks: pl.DataFrame) -> dict[str, float]:
    truth, gain, slack = marks["truth"], marks["logged"] - marks["truth"], 1e-6
    gap, claimed = (marks["logged"] - marks["optimum"]).mean(), marks["gain_low"] > 0
    return {
        "risk_held": truth.is_between(marks["low"] - slack, marks["high"] + slack).mean(),
        "gain_held": gain.is_between(marks["gain_low"] - slack, marks["gain_high"] + slack).mean(),
        "false": (claimed & (gain < -slack)).mean(),
        "claimed": claimed.mean(),
        "errors": gain.mean() / (marks["estimated_gain"] - gain).std(ddof=0) if len(marks) > 1 else np.nan,
        "closed": gain.mean() / gap,
        "noise": gain.std(ddof=0) / np.sqrt(len(marks)) / gap,
        "plain_closed": (marks["logged"] - marks["plain"]).mean() / gap,
    }


def marked(chosen: list[Case], seeds: int) -> Iterator[tuple[Case, pl.DataFrame]]:
    with Parallel(-1) as parallel:
        for case in chosen:
            yield case, pl.DataFrame(parallel(delayed(mark_one_log)(case, seed) for seed in range(seeds)))


def print_cases(chosen: list[Case], seeds: int) -> None:
    columns = "Risk held", "Gain held", "False gains", "Gain in standard errors", "Gain claimed", "Gap closed"
    header("Model", "Behaviour", "Records", "Measure", *columns, "Without pessimism")
    for case, marks in marked(chosen, seeds):
        found = summarise(marks)
        shares = (f"{found[key]:.0%}" for key in ("risk_held", "gain_held", "false"))
        power = f"{found['errors']:.1f}", f"{found['claimed']:.0%}"
        closed = f"{found['closed']:.0%} +- {found['noise']:.0%}", f"{found['plain_closed']:.0%}"
        print_row(case.model, case.behaviour, f"{case.size:,}", case.spec, *shares, *power, *closed)


def advice(seeds: int) -> None:
    print_cases(cases(list(SETTLED_ON)), seeds)


def advice_unseen(seeds: int) -> None:
    print_cases(cases([model for model in MODELS if model not in SETTLED_ON]), seeds)


PARTS = (advice, advice_unseen)
