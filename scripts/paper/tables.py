"""Tables 1 to 3."""

import polars as pl

from paper.study import APPLICATIONS, Study, model_of, random_env
from risk_agents import evaluate, parse_risk, solve

MEASURES = {"EX": "expectile:0.9", "OCE": "oce:2,0.5", "Mean-CVaR": "mean-cvar:0.1,0.2", "RN": "mean"}
ESTIMATE = [pl.col("average_risk").mean().alias("estimate"), pl.col("average_risk").std().alias("standard deviation")]


def cross_evaluation(study: Study) -> None:
    risks, columns = [parse_risk(spec) for spec in MEASURES.values()], {}
    for name in APPLICATIONS:
        mdp = model_of(name)
        solutions = [solve(mdp, risk, method="rvi") for risk in risks]
        columns[f"optimal {name}"] = [solution.average_risk for solution in solutions]
        columns[f"under EX {name}"] = [evaluate(mdp, risks[0], solution.policy).average_risk for solution in solutions]
    ordered = {f"{kind} {name}": columns[f"{kind} {name}"] for kind in ("optimal", "under EX") for name in APPLICATIONS}
    study.table("table1", "Table 1: the three applications", pl.DataFrame({"measure": list(MEASURES), **ordered}))


def study_of_r(study: Study) -> None:
    r = [0.49, 0.5, 0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.9]
    runs = study.runs(random_env(3, 3), "mlmc", preset="paper", r=r, n_iterations=study.iterations)
    samples = pl.col("timesteps")
    table = runs.group_by("r", maintain_order=True).agg(
        samples.mean().round().cast(int).alias("mean samples"),
        samples.median().cast(int).alias("median samples"),
        *ESTIMATE,
    )
    study.table("table2", f"Table 2: the study of r (optimum {runs['optimal_risk'][0]:.4f})", table)


def equal_samples(study: Study) -> None:
    env, learners, total = random_env(), ["mlmc", "sync-ubsr", "async-ubsr"], study.samples
    runs = pl.concat(
        [
            study.runs(env, "mlmc", preset="paper", r=[0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.9], total_timesteps=total),
            study.runs(env, learners[1:], preset="paper", total_timesteps=total),
            study.runs(env, learners, preset="default", total_timesteps=total),
            study.runs(env, "model-based", total_timesteps=total),
        ],
        how="diagonal",
    )
    table = runs.group_by("agent", "preset", "r", maintain_order=True).agg(
        pl.col("iterations").mean().round().cast(int), *ESTIMATE, pl.col("policy_risk").mean().alias("policy's risk")
    )
    study.table("table3", f"Table 3: {total:,} samples each (optimum {runs['optimal_risk'][0]:.4f})", table)


ALL = (cross_evaluation, study_of_r, equal_samples)
