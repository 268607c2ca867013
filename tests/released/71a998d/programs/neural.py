"""The neural agents in a Stable-Baselines3 script. A safe action costs 3, and a gamble 0 or 4."""

import gymnasium as gym
import numpy as np
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from risk_agents import Expectile, TransitionLog
from risk_agents.neural import RiskDQN, RiskMaskablePPO, RiskPPO, RiskSAC


class Gamble(gym.Env):
    observation_space, action_space = gym.spaces.Box(0, 1, (2,)), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.random(2, np.float32), {}

    def step(self, action):
        stake = float(np.ravel(action)[0])
        cost = 3 * (1 - stake) + stake * 4 * self.np_random.integers(2)
        return self.np_random.random(2, np.float32), -cost, False, False, {}

    def action_masks(self):
        return np.ones(2, bool)


class Stake(Gamble):
    action_space = gym.spaces.Box(0, 1, (1,))


def make():
    return gym.wrappers.TimeLimit(Gamble(), 50)


def run(files):
    risk, middle = Expectile(0.95), np.full(2, 0.5, np.float32)
    for name, model, steps in [
        ("DQN", RiskDQN("MlpPolicy", make(), risk=risk, seed=0), 4000),
        ("neutral DQN", RiskDQN("MlpPolicy", make(), truncation="continue", seed=0), 6000),
        ("PPO", RiskPPO("MlpPolicy", make_vec_env(make, n_envs=8), risk="expectile:0.95", seed=0), 16_000),
        ("MaskablePPO", RiskMaskablePPO("MlpPolicy", make_vec_env(make, n_envs=8), risk=risk, seed=0), 16_000),
    ]:
        model.learn(total_timesteps=steps).save("model")
        loaded = type(model).load("model", env=model.get_env())
        yield f"{name}'s action", loaded.predict(middle, deterministic=True)[0]
        yield f"{name}'s estimate", loaded.average_risk, 0.2
    yield "return", evaluate_policy(loaded, loaded.get_env(), n_eval_episodes=8)[0], 0.1

    actor = RiskSAC("MlpPolicy", Stake(), risk=risk, learning_starts=300, seed=0).learn(900)
    yield "SAC stakes little", actor.predict(middle, deterministic=True)[0][0] < 0.5

    log = TransitionLog.collect(make(), 2000, seed=0)
    advisor = RiskDQN("MlpPolicy", None, risk=risk, seed=0).learn(log, gradient_steps=300)
    yield "advice", advisor.predict(middle)[0]
    yield "advice's figures", [advisor.held_out_risk, advisor.logged_risk], 0.2
