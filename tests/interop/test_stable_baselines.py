import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy as evaluate_masked
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN, PPO
from stable_baselines3.common import callbacks
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.logger import configure
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from helpers import corridor, masked_env
from risk_agents import (
    MDP,
    AsyncUBSRQLearning,
    CVaR,
    Mean,
    MLMCQLearning,
    ModelBasedAgent,
    RiskEvalCallback,
    SyncUBSRQLearning,
    evaluate,
    load,
)

LEARNERS = [AsyncUBSRQLearning, ModelBasedAgent, SyncUBSRQLearning, MLMCQLearning]
pytestmark = pytest.mark.filterwarnings("ignore::risk_agents.RiskAgentsWarning")


def test_evaluate_policy():
    agent = AsyncUBSRQLearning(Mean(), env=Monitor(corridor()), seed=0).learn(total_timesteps=2000)
    assert evaluate_policy(agent, agent.get_env(), n_eval_episodes=3) == (3, 0)
    masked = AsyncUBSRQLearning(Mean(), seed=0).learn(masked_env(), 2000)
    assert evaluate_masked(masked, Monitor(masked_env()), 2, return_episode_rewards=True)[1] == [7, 7]
    only_staying = ActionMasker(corridor(), lambda _: np.array([True, False]))
    assert evaluate_masked(agent, Monitor(only_staying), n_eval_episodes=2) == (-5, 0)


@pytest.mark.filterwarnings("error:Training and eval env")
@pytest.mark.parametrize("learner", LEARNERS)
def test_no_checkpoint_or_evaluation_is_skipped(tmp_path, learner):
    def make():
        return gym.make("risk/RandomMDP-v0", max_episode_steps=20)

    evaluation = callbacks.EvalCallback(
        Monitor(make()), eval_freq=700, best_model_save_path=tmp_path, log_path=tmp_path, verbose=0
    )
    together = callbacks.CallbackList(
        [callbacks.CheckpointCallback(777, tmp_path), evaluation, callbacks.ProgressBarCallback()]
    )
    agent = learner(Mean(), seed=0).learn(make(), 3000, callback=together)
    assert {path.name for path in tmp_path.glob("rl_model*")} == {f"rl_model_{n}_steps.zip" for n in (777, 1554, 2331)}
    assert evaluation.evaluations_timesteps == [700, 1400, 2100, 2800]
    assert type(load(tmp_path / "best_model")) is learner
    if learner is not MLMCQLearning:  # its last sweeps are redrawn batch by batch
        np.testing.assert_array_equal(agent.q_values, learner(Mean(), seed=0).learn(make(), 3000).q_values)


def test_calls_count_vector_steps(tmp_path):
    AsyncUBSRQLearning(Mean()).learn(
        make_vec_env("FrozenLake-v1", 4), 1000, callback=callbacks.CheckpointCallback(100, tmp_path)
    )
    assert {path.name for path in tmp_path.iterdir()} == {"rl_model_400_steps.zip", "rl_model_800_steps.zip"}


def test_ways_to_stop(random_env):
    stop = callbacks.StopTrainingOnRewardThreshold(3)
    evaluation = callbacks.EvalCallback(Monitor(corridor()), callback_on_new_best=stop, eval_freq=200, verbose=0)
    assert AsyncUBSRQLearning(Mean(), seed=0).learn(corridor(), 10**5, callback=evaluation).num_timesteps == 200
    episodes = [callbacks.StopTrainingOnMaxEpisodes(2)]
    assert AsyncUBSRQLearning(Mean()).learn(random_env, 10**5, callback=episodes).num_timesteps == 2000
    agent = AsyncUBSRQLearning(Mean()).learn(random_env, 10**5, callback=lambda run, _: run["self"].num_timesteps < 42)
    assert agent.num_timesteps == 42


def test_monitor_and_loggers(tmp_path):
    env, agent = Monitor(corridor(), str(tmp_path / "run")), AsyncUBSRQLearning(Mean(), seed=0, gamma="average")
    agent.set_logger(configure(str(tmp_path), ["csv", "tensorboard"]))
    agent.learn(env, 1000, callback=callbacks.LogEveryNTimesteps(333), tb_log_name="run")
    agent.logger.close()
    last = pd.read_csv(tmp_path / "progress.csv").iloc[-1]
    assert env.get_total_steps() == last["time/total_timesteps"] == 1000
    assert last["train/average_risk"] == pytest.approx(agent.average_risk)
    assert last["rollout/ep_rew_mean"] == pytest.approx(np.mean(env.get_episode_rewards()[-100:]))
    assert EventAccumulator(str(tmp_path)).Reload().Scalars("train/average_risk")[-1].step == 1000


@pytest.mark.parametrize("algorithm", [DQN, PPO])
def test_sb3_models_are_scored_exactly(algorithm):
    env = gym.make("risk/WaterReservoir-v0")
    model, mdp = algorithm("MlpPolicy", env, seed=0), MDP.from_env(env)
    table = {state: int(model.predict(state, deterministic=True)[0]) for state in mdp.states}
    assert evaluate(mdp, CVaR(0.5), model).average_risk == evaluate(mdp, CVaR(0.5), table).average_risk


@pytest.mark.parametrize("observations", [gym.spaces.Discrete(4), gym.spaces.Box(0, 3, (1,))])
def test_a_maskable_model_is_given_the_masks(observations):
    mdp, env = masked_env().unwrapped.mdp, masked_env()
    env = gym.wrappers.TransformObservation(env, lambda state: np.full(observations.shape, state), observations)
    policy = evaluate(mdp, Mean(), MaskablePPO("MlpPolicy", env, seed=0)).policy
    assert mdp.mask[range(4), policy].all()


@pytest.mark.parametrize("in_list", [False, True])
@pytest.mark.parametrize("algorithm", [DQN, AsyncUBSRQLearning])
def test_the_best_model_by_risk_is_kept(tmp_path, inventory, algorithm, in_list):
    mdp, risk = MDP.from_env(inventory), CVaR(0.8)
    keeper = RiskEvalCallback(mdp, risk, eval_freq=200, best_model_save_path=tmp_path)
    model = algorithm("MlpPolicy" if algorithm is DQN else Mean(), env=inventory, seed=0)
    model.learn(800, callback=[keeper] if in_list else keeper)
    steps, risks = zip(*keeper.evaluations, strict=True)
    assert steps == (200, 400, 600, 800)
    assert evaluate(mdp, risk, algorithm.load(tmp_path / "best_model")).average_risk == pytest.approx(min(risks))


@pytest.mark.parametrize("learner", LEARNERS)
def test_learn_takes_its_arguments_in_the_same_order(learner):
    agent, names = learner(Mean(), env=gym.make("risk/RandomMDP-v0"), seed=0), set()

    def note(given, _):
        return not names.add(given["tb_log_name"])

    first = agent.learn(2000, note).num_timesteps
    assert agent.learn(2000, [note], 1, "second", False).num_timesteps > first
    assert agent.learn(2000, None, 1, "third", callback=note).num_timesteps <= 2000
    assert names == {"run", "second", "third"}


@pytest.mark.parametrize("learner", LEARNERS)
def test_a_subclass_loads_as_itself(learner, tmp_path):
    class Mine(learner):
        def __init__(self, risk, name="mine"):
            super().__init__(risk, seed=3)
            self.name = name

    agent = Mine(Mean()).learn(gym.make("risk/RandomMDP-v0"), 2000)
    agent.save(tmp_path / "agent")
    twin = Mine.load(tmp_path / "agent")
    assert (type(twin), twin.name, twin.average_risk) == (Mine, "mine", agent.average_risk)
    assert type(load(tmp_path / "agent")) is learner


@pytest.mark.parametrize("norm_reward", [False, True])
def test_a_charge_outside_vec_normalize_counts(norm_reward):
    class Charge(VecEnvWrapper):
        def reset(self):
            return self.venv.reset()

        def step_wait(self):
            seen, rewards, dones, infos = self.venv.step_wait()
            return seen, rewards - self.venv.normalize_reward(np.full(1, 0.5)), dones, infos

    def learned(env):
        return ModelBasedAgent(Mean(), seed=0, gamma="average").learn(env, 500).average_risk

    env = VecNormalize(make_vec_env(corridor), norm_obs=False, norm_reward=norm_reward, clip_reward=np.inf)
    assert learned(Charge(env)) == pytest.approx(learned(make_vec_env(corridor)) + 0.5, abs=1e-4)


def test_get_env_shows_a_gymnasium_vector_as_a_vec_env():
    vector = gym.make_vec("FrozenLake-v1", 2, vectorization_mode="sync", is_slippery=False)
    env = AsyncUBSRQLearning(Mean(), env=vector).get_env()
    assert env.reset().tolist() == [0, 0]
    assert env.step(np.array([1, 2]))[0].tolist() == [4, 1]  # down, and right
    env.set_attr("s", 14, indices=1)
    assert env.get_attr("s") == [4, 14] and not env.has_attr("storage")
    observations, rewards, dones, infos = env.step(np.array([0, 2]))
    assert (observations[1], rewards[1], dones[1], infos[1]["terminal_observation"]) == (0, 1, True, 15)
