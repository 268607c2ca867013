"""The tabular agents, in environments and from logs."""

import gymnasium as gym

import risk_agents as ra
import risk_envs  # noqa: F401


def run(files):
    env, risk = gym.make("risk/Inventory-v0"), ra.Expectile(0.9)
    mdp = ra.MDP.from_env(env)
    for kind in (ra.AsyncUBSRQLearning, ra.SyncUBSRQLearning, ra.MLMCQLearning):
        paper = kind(risk, preset="paper", seed=0).learn(env, 20_000)
        yield f"the paper's {kind.__name__}", [paper.average_risk, paper.policy, paper.num_timesteps]
    for kind in (ra.AsyncUBSRQLearning, ra.SyncUBSRQLearning, ra.MLMCQLearning, ra.ModelBasedAgent):
        kind(risk, env=env, seed=0).learn(total_timesteps=1_000_000).save("agent")
        agent = kind.load("agent", env)
        yield kind.__name__, [agent.average_risk, ra.evaluate(mdp, risk, agent).average_risk], 0.03
        yield f"{kind.__name__}'s shapes", [agent.q_values.shape, agent.predict([8, 9]), agent.history.dtype.names[:3]]
    yield "simulated", ra.simulate(env, agent, 5000, seed=0).costs.mean(), 0.05

    best = ra.RiskEvalCallback(mdp, risk, eval_freq=1000, best_model_save_path="models")
    greedy = ra.AsyncUBSRQLearning(risk, exploration=ra.EpsilonGreedy(1.0, 0.1, 2000), seed=0)
    greedy.learn(env, 3000, callback=best)
    yield "callback", [[steps for steps, _ in best.evaluations], type(ra.load("models/best_model")).__name__]

    log = ra.TransitionLog.read(files / "pumps.csv", columns={"state": "condition", "next_state": "next_condition"})
    advisor = ra.ModelBasedAgent(risk, seed=0).learn(log)
    yield "log", [len(log), log.costs.sum(), log.coverage()["worn", "run"]]
    yield "advice", [advisor.predict(state)[0] for state in ("good", "worn", "poor", "failed")]
    yield "logged behaviour", [advisor.average_risk, advisor.evaluate("logged").average_risk]
    yield "held out", [advisor.held_out_risk, advisor.confidence_interval(0.95), advisor.improvement_interval()], 0.1
    yield "Q-learning from the log", ra.AsyncUBSRQLearning(risk, seed=0).learn(log).average_risk, 0.03

    cliff = ra.ModelBasedAgent(ra.Mean(), seed=0).learn(ra.RestartCost(gym.make("CliffWalking-v1"), -100), 60_000)
    yield "cliff", [cliff.average_risk, cliff.predict(36)[0]]

    runs = ra.sweep("risk/Inventory-v0", ["sync-ubsr"], {"risk": ["mean", risk], "total_timesteps": 100_000}, seeds=2)
    yield "sweep", [runs["seed"].to_list(), runs["optimal_risk"].to_list()]
    yield "sweep's policies", runs["policy_risk"].to_list(), 0.03
