"""Standings in words and in rows, as people read them."""

import math

import numpy as np

from risk_agents.applications.backtests.standings import Rival, Standings

_SURE = 0.9


def rounded(x: float, digits: int = 4) -> str:
    """12,346 and 0.001235, with an exponent only for the extremes."""
    if not 1e-5 <= abs(x) < 1e12:
        return f"{x + 0.0:.{digits}g}"
    text = f"{x:,.{max(digits - 1 - math.floor(math.log10(abs(x))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def cells(standings: Standings) -> list[list[str]]:
    """The table under its header. Costs have the decimals that the chosen score needs; idle columns are left out."""
    rows, keys = standings.rows(), ("mean", "tail", "worst", "score")
    size = max(abs(row["score"]) for row in rows if row["chosen"]) or max(abs(row["worst"]) for row in rows)
    decimals = max(3 - math.floor(math.log10(size)), 0) if size else 0
    figure = rounded if decimals > 8 else lambda x: f"{round(x, decimals) + 0.0:,.{decimals}f}"
    columns = {"risk": [row["risk"] for row in rows]}
    if any((row["regimes"] or 1) > 1 for row in rows):
        columns["regimes"] = [str(row["regimes"] or "") for row in rows]
    columns |= {key: [figure(row[key]) for row in rows] for key in keys}
    for key in standings.chosen.held_out._figures():
        if any(row[key] for row in rows):
            columns[key.replace("_", " ")] = [
                f"{row[key]:.1%}" if "rate" in key else rounded(row[key], 3) for row in rows
            ]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def summary(standings: Standings) -> str:
    """Its first sentence says how the plan stands against the best rival."""
    rival, chosen = standings.best_rival, standings.chosen
    if rival is None:
        return _on_caution(standings, "Use", "")
    ours, theirs = standings.score(chosen), standings.score(rival)
    if ours < theirs:
        beating = (
            f", which beats the best rival, {rival.name}, with a score of {rounded(ours)} against {rounded(theirs)}"
        )
        return f"{_on_caution(standings, 'Use', beating)} The lead over {rival.name} {_holds(standings.leads)}."
    return f"{_on_losing(standings, rival)} {_on_caution(standings, 'The best plan is', '')}"


def _on_losing(standings: Standings, rival: Rival) -> str:
    ours, theirs = standings.score(standings.chosen), standings.score(rival)
    setting = f" Its best setting is {rival.setting}." if rival.setting else ""
    if ours == theirs:
        return (
            f"Keep to the rival, {rival.name}: it does as well as any plan, with a score of {rounded(ours)}.{setting}"
        )
    return (
        f"Keep to the rival, {rival.name}: it beats every plan, with a score of {rounded(theirs)} against "
        f"{rounded(ours)}. Its lead {_holds(-standings.leads)}.{setting}"
    )


def _on_caution(standings: Standings, opening: str, beating: str) -> str:
    chosen, ours, neutral = standings.chosen, standings.chosen.held_out, standings.neutral.held_out
    share, periods = standings.objective.tail, f"{len(ours.totals):,} held-out periods"
    if chosen is standings.neutral:
        regimes = f", with {chosen.regimes} regimes" if chosen.regimes > 1 else ""
        opening = "Stay" if opening == "Use" else opening
        return f"{opening} risk-neutral{regimes}{beating}: no cautious plan did better on the {periods}."
    effect = (
        f"of {periods}, the worst {100 * share:g}% cost {rounded(ours.tail(share))} against "
        f"{rounded(neutral.tail(share))} under the risk-neutral plan, and the average one {rounded(ours.mean)} against "
        f"{rounded(neutral.mean)}"
    )
    if standings.score(chosen) >= standings.score(standings.neutral):
        return f"No measure given beat the risk-neutral plan; the best was {chosen.name}{beating}: {effect}."
    return f"{opening} {chosen.name}{beating}: {effect}. The gain {_holds(standings.gains)}."


def _holds(leads: np.ndarray) -> str:
    share = np.mean(leads > 0)
    return f"holds in {math.floor(100 * share)}% of resamples" + ("" if share >= _SURE else ", so it may well be luck")
