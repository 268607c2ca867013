"""Train a risk-averse agent and Stable-Baselines3's DQN on one task, and score both exactly. Needs the `sb3` extra."""

import gymnasium as gym
from stable_baselines3 import DQN

import risk_envs  # noqa: F401
from risk_agents import MDP, AsyncUBSRQLearning, Expectile, Mean, evaluate, solve

STEPS = 30_000
env, risk = gym.make("risk/Inventory-v0"), Expectile(0.9)
mdp = MDP.from_env(env)

policies = {
    "AsyncUBSRQLearning": AsyncUBSRQLearning(risk, env=env, seed=0).learn(STEPS),
    "DQN": DQN("MlpPolicy", env, gamma=0.9, learning_rate=1e-3, target_update_interval=500, seed=0).learn(STEPS),
    "optimum": solve(mdp, risk),
}
print(f"{'':20}{'average risk':>14}{'mean cost':>12}")
for name, policy in policies.items():
    print(
        f"{name:20}{evaluate(mdp, risk, policy).average_risk:14.3f}{evaluate(mdp, Mean(), policy).average_risk:12.3f}"
    )
