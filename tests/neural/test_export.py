"""A traced or ONNX export acts as `predict` does."""

import io

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from risk_agents import TransitionLog
from risk_agents.neural import RiskDQN, RiskMaskablePPO, RiskPPO, RiskSAC

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
READINGS, VALVES = Box(100, 900, (3,)), Box(np.float32([0, -5]), np.float32([100, 15]))


class Plant(gym.Env):
    def __init__(self, observations, actions):
        self.observation_space, self.action_space = observations, actions
        observations.seed(0)

    def reset(self, *, seed=None, options=None):
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), -float(np.abs(action - 1).sum()), False, False, {}

    def action_masks(self):
        return np.ones(4, bool)


def trained(kind, observations, actions, wrap=lambda env: env, **settings):
    env = wrap(make_vec_env(lambda: Plant(observations, actions)))
    own = {"learning_starts": 20} if kind in (RiskDQN, RiskSAC) else {"n_steps": 32}
    policy = "MultiInputPolicy" if isinstance(observations, Dict) else "MlpPolicy"
    agent = kind(policy, env, batch_size=16, seed=0, **own | settings).learn(64)
    for each in agent.policy.parameters():  # so that the actions vary
        each.data += 0.3 * torch.randn_like(each)
    return agent


def batch_of(space, n):
    return gym.vector.utils.batch_space(space, n).sample()


def tensors(batch):
    return (
        {key: torch.as_tensor(part) for key, part in batch.items()} if isinstance(batch, dict) else torch.tensor(batch)
    )


def traced(module, example, *inputs):
    torch.jit.save(torch.jit.trace(module, tuple(map(tensors, example))), file := io.BytesIO())
    return torch.jit.load(io.BytesIO(file.getvalue()))(*map(tensors, inputs)).numpy()


def through_onnx(module, example, seen):
    program = torch.onnx.export(module, (tensors(*example),), dynamic_shapes=[{0: "batch"}], verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    return session.run(None, {session.get_inputs()[0].name: seen})[0]


CASES = [
    (RiskPPO, READINGS, VALVES, {}),
    (RiskPPO, READINGS, VALVES, {"gamma": 0.9, "wrap": VecNormalize}),
    (RiskPPO, Discrete(9), MultiDiscrete([3, 4]), {}),
    (RiskSAC, READINGS, Box(0, 9, (2,), int), {"wrap": VecNormalize}),
    (RiskDQN, READINGS, Discrete(4), {"risk": "cvar:0.5"}),
]
ONLY_TRACED = [
    (RiskPPO, READINGS, Box(0, 9, (2, 2), int), {}),
    (RiskPPO, READINGS, VALVES, {"use_sde": True, "policy_kwargs": {"squash_output": True}}),
    (RiskPPO, READINGS, MultiBinary(3), {}),
    (RiskSAC, READINGS, VALVES, {"gamma": 0.9, "use_sde": True}),
    (
        RiskDQN,
        Dict(x=READINGS, y=Discrete(3)),
        Discrete(4),
        {"wrap": lambda env: VecNormalize(env, norm_obs_keys=["x"])},
    ),
]


@pytest.mark.parametrize(
    ("run", "kind", "observations", "actions", "settings"),
    [*((traced, *case) for case in CASES + ONLY_TRACED), *((through_onnx, *case) for case in CASES)],
)
def test_an_export_acts_as_predict(run, kind, observations, actions, settings):
    agent = trained(kind, observations, actions, **settings)
    seen, normaliser = batch_of(observations, 50), agent.get_vec_normalize_env()
    wanted = agent.predict(normaliser.normalize_obs(seen) if normaliser else seen, deterministic=True)[0]
    assert len(np.unique(wanted)) > 1
    np.testing.assert_allclose(run(agent.export(), [batch_of(observations, 2)], seen), wanted, atol=2e-3)
    assert agent.learn(32).num_timesteps == 32  # its own networks still learn


def test_the_policy_of_ppo_itself_answers_in_the_users_units():
    agent, seen = trained(RiskPPO, READINGS, VALVES), batch_of(READINGS, 50)
    actions = agent.policy(torch.tensor(seen), deterministic=True)[0].detach().numpy()
    np.testing.assert_allclose(actions.clip(VALVES.low, VALVES.high), agent.predict(seen, deterministic=True)[0])


def test_masks_are_an_input():
    agent, seen = trained(RiskMaskablePPO, READINGS, Discrete(4)), batch_of(READINGS, 40)
    masks = ~np.eye(4, dtype=bool)[agent.predict(seen, deterministic=True)[0]]
    wanted = agent.predict(seen, deterministic=True, action_masks=masks)[0]
    np.testing.assert_array_equal(traced(agent.export(), [seen[:2], np.ones((2, 4), bool)], seen, masks), wanted)


@pytest.mark.parametrize("run", [traced, through_onnx])
@pytest.mark.parametrize("doses", [[2.5, 10, 40], ["high", "low", "none"]])
def test_after_a_log_it_speaks_in_its_labels(run, doses):
    rng, sites = np.random.default_rng(0), ["north", "south"]
    heat, site, dose = rng.random(600), rng.integers(2, size=600), rng.integers(3, size=600)
    cost = np.where((dose == 2) & (heat > 0.9), np.inf, (dose - heat - site) ** 2)
    table = {"heat": heat, "site": np.take(sites, site), "action": np.take(doses, dose), "cost": cost}
    agent = RiskDQN("MlpPolicy", None, seed=0).learn(
        TransitionLog.from_frame(table, columns={"state": ["heat", "site"]}), 60
    )
    seen = np.float32([rng.random(3000), rng.integers(2, size=3000)]).T
    wanted = agent.predict([(float(x), sites[int(i)]) for x, i in seen])[0].tolist()
    assert len(set(wanted)) > 1
    wanted = list(map(doses.index, wanted)) if isinstance(doses[0], str) else wanted
    assert run(agent.export(), [seen[:2]], seen).tolist() == wanted


def test_a_normaliser_under_other_wrappers_is_refused_with_a_way_out():
    agent = trained(RiskPPO, READINGS, VALVES, lambda env: VecFrameStack(VecNormalize(env), 2))
    with pytest.raises(ValueError, match=r"wrapper.*normalize=False"):
        agent.export()
    seen = batch_of(agent.observation_space, 5)
    np.testing.assert_allclose(agent.export(normalize=False)(tensors(seen)), predicted(agent, seen), atol=1e-4)


def predicted(agent, seen):
    return agent.predict(seen, deterministic=True)[0]


@pytest.mark.parametrize(("kind", "actions"), [(RiskPPO, VALVES), (RiskDQN, Discrete(4))])
def test_after_load_the_scaling_is_asked_for(kind, actions):
    agent, seen = trained(kind, READINGS, actions, VecNormalize), tensors(batch_of(READINGS, 50))
    agent.save(file := io.BytesIO())
    with pytest.raises(ValueError, match="no VecNormalize"):
        kind.load(file).export()
    assert torch.equal(kind.load(file, agent.env).export()(seen), agent.export()(seen))


def test_the_scaling_of_a_gymnasium_wrapper_is_not_dropped_in_silence():
    env = gym.wrappers.NormalizeObservation(Plant(READINGS, VALVES))
    with pytest.raises(ValueError, match="no VecNormalize"):
        RiskPPO("MlpPolicy", env, n_steps=32, batch_size=32, seed=0).learn(32).export()


@pytest.mark.parametrize("run", [traced, through_onnx])
@pytest.mark.parametrize("shape", [(36, 40, 3), (3, 36, 40)])
def test_images_come_as_the_environment_gives_them(run, shape):
    camera = Box(0, 255, shape, np.uint8)
    agent, seen = trained(RiskPPO, camera, VALVES), batch_of(camera, 6)
    np.testing.assert_allclose(run(agent.export(), [seen[:2]], seen), predicted(agent, seen), atol=1e-2)


def test_an_image_beside_scaled_readings():
    space = Dict(camera=Box(0, 255, (36, 40, 3), np.uint8), readings=READINGS)
    agent = trained(RiskPPO, space, VALVES, lambda env: VecNormalize(env, norm_obs_keys=["readings"]))
    seen = batch_of(space, 6)
    wanted = predicted(agent, agent.get_vec_normalize_env().normalize_obs(seen))
    np.testing.assert_allclose(agent.export()(tensors(seen)), wanted, atol=1e-3)
