"""Validation results in words and in rows, as people read them."""

import math

import numpy as np

from risk_agents.analysis.formatting import rounded
from risk_agents.applications.backtests.results import Baseline, ValidationResults

SURE = 0.9


def cells(results: ValidationResults) -> list[list[str]]:
    """The table under its header. Costs have the decimals that the chosen score needs; idle columns are left out."""
    rows, keys = results.rows(), ("mean", "tail", "worst", "score")
    size = max(abs(row["score"]) for row in rows if row["chosen"]) or max(abs(row["worst"]) for row in rows)
    decimals = max(3 - math.floor(math.log10(size)), 0) if size else 0
    figure = rounded if decimals > 8 else lambda x: f"{round(x, decimals) + 0.0:,.{decimals}f}"
    columns = {"risk": [row["risk"] for row in rows]}
    if any((row["regimes"] or 1) > 1 for row in rows):
        columns["regimes"] = [str(row["regimes"] or "") for row in rows]
    columns |= {key: [figure(row[key]) for row in rows] for key in keys}
    for key in results.chosen.held_out._figures():
        if any(row[key] for row in rows):
            columns[key.replace("_", " ")] = [
                f"{row[key]:.1%}" if "rate" in key else rounded(row[key], 3) for row in rows
            ]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def summary(results: ValidationResults) -> str:
    """Its first sentence says how the plan stands against the best baseline."""
    baseline, chosen = results.best_baseline, results.chosen
    if baseline is None:
        return _on_caution(results, "Use", "")
    ours, theirs = results.score(chosen), results.score(baseline)
    if ours < theirs:
        scores = f"a score of {rounded(ours)} against {rounded(theirs)}"
        beating = f", which beats the best baseline, {baseline.name}, with {scores}"
        lead = f"The lead over {baseline.name} {holds(results.baseline_gains)}."
        return f"{_on_caution(results, 'Use', beating)} {lead}"
    return f"{_on_losing(results, baseline)} {_on_caution(results, 'The best plan is', '')}"


def _on_losing(results: ValidationResults, baseline: Baseline) -> str:
    ours, theirs = results.score(results.chosen), results.score(baseline)
    setting = f" Its best setting is {baseline.setting}." if baseline.setting else ""
    advice = f"Keep to the baseline, {baseline.name}"
    if ours == theirs:
        return f"{advice}: it does as well as any plan, with a score of {rounded(ours)}.{setting}"
    return (
        f"{advice}: it beats every plan, with a score of {rounded(theirs)} against {rounded(ours)}. "
        f"Its lead {holds(-results.baseline_gains)}.{setting}"
    )


def _on_caution(results: ValidationResults, opening: str, beating: str) -> str:
    chosen, ours, neutral = results.chosen, results.chosen.held_out, results.neutral.held_out
    share, periods = results.objective.tail, f"{len(ours.totals):,} held-out {results.period}s"
    if chosen is results.neutral:
        regimes = f", with {chosen.regimes} regimes" if chosen.regimes > 1 else ""
        opening = "Stay" if opening == "Use" else opening
        return f"{opening} risk-neutral{regimes}{beating}: no cautious plan did better on the {periods}."
    effect = (
        f"of {periods}, the worst {100 * share:g}% cost {rounded(ours.tail(share))} against "
        f"{rounded(neutral.tail(share))} under the risk-neutral plan, and the average one {rounded(ours.mean)} against "
        f"{rounded(neutral.mean)}"
    )
    if results.score(chosen) >= results.score(results.neutral):
        return f"No measure given beat the risk-neutral plan; the best was {chosen.name}{beating}: {effect}."
    return f"{opening} {chosen.name}{beating}: {effect}. The gain {holds(results.gains)}."


def holds(gains: np.ndarray) -> str:
    share = np.mean(gains > 0)
    caveat = "" if share >= SURE else ", so it may well be luck"
    return f"holds in {math.floor(100 * share)}% of bootstrap resamples{caveat}"
