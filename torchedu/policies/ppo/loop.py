"""PPO, from TorchRL's parts. A test holds the example to the same weights."""

import torch
from tensordict import TensorDictBase
from torch import Tensor
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from torchedu.envs.transforms import ControlVariate
from torchedu.policies.optimisers import adam
from torchedu.policies.ppo.run import PPORun
from torchedu.support.graphs import captured


def learn(ppo: PPORun) -> None:
    """Each iteration collects whole episodes, and then takes several epochs of clipped updates on them."""
    model, settings, env = ppo.model, ppo.settings, ppo.make_env()
    has_critic = settings.group_size == 1
    collector = ppo.collector(env, ppo.learner.acting)
    loss = ClipPPOLoss(
        ppo.learner.actor,
        ppo.learner.critic if has_critic else None,
        clip_epsilon=settings.clip,
        entropy_bonus=False,
        critic_coeff=0.5 if has_critic else None,
        loss_critic_type="l2",
        # The paper's recipe follows Stable-Baselines3, which standardises each minibatch.
        normalize_advantage=settings.architecture == "paper",
        functional=False,
    ).to(model.device)
    loss.set_keys(action="choice", sample_log_prob="choice_log_prob")
    optimiser = adam(ppo.networks.parameters(), model.device, lr=settings.learning_rate, eps=1e-5, fused=True)

    @captured
    def epoch(years: TensorDictBase, order: Tensor) -> TensorDictBase:
        for rows in order.tensor_split(ppo.minibatches):
            losses = loss(years[rows])
            optimiser.zero_grad()
            (losses["loss_objective"] + losses.get("loss_critic", 0)).backward()
            ppo.average_gradients()
            torch.nn.utils.clip_grad_norm_(ppo.networks.parameters(), 0.5)
            optimiser.step()
        return losses

    for log, episodes in zip(ppo.iterations(optimiser), collector, strict=False):
        years = _with_advantages(ppo, episodes).reshape(-1)
        for _ in range(settings.epochs):
            losses = epoch(years, torch.randperm(len(years), device=model.device))
        reward, discount = episodes["next", "reward"], model.scenario.government.discount
        for control in (transform for transform in env.transform if isinstance(transform, ControlVariate)):
            reward = reward / control.scale + episodes["next", "pooled_welfare"]
        elapsed = torch.arange(model.horizon, device=model.device, dtype=model.dtype)
        log["return"] = reward[..., 0].mean(0) @ torch.pow(discount, elapsed)
        log.update({"critic_loss": losses["loss_critic"]} if has_critic else {}, kl=losses["kl_approx"])
    collector.shutdown()


@torch.no_grad()
def _with_advantages(ppo: PPORun, episodes: TensorDictBase) -> TensorDictBase:
    """What the loss reads of the `episodes` [B, T]. The advantage is [B, T, R, 1] for R rewards."""
    settings, batch = ppo.settings, episodes.select("features", "choice", "choice_log_prob")
    reward = episodes["next", "school_reward" if settings.school_rewards else "reward"]
    schools, shares = ppo.model.num_schools, None
    if settings.school_rewards:
        shares = (episodes["features"][..., -1] + episodes["loc"][..., :schools]).exp()
    if settings.group_size == 1:
        advantage = _against_critic(ppo, batch, reward, episodes["next", "done"])
    else:
        advantage = _less_group_mean(reward, settings.group_size)
        if shares is not None:
            advantage = _net_of_cost(advantage, episodes["action"], shares, settings.group_size)
        for year in reversed(range(ppo.model.horizon - 1)):
            advantage[:, year] += settings.gae_lambda * settings.discount * advantage[:, year + 1]
    if shares is None:
        advantage = _standardised(advantage)
    else:
        # A tilt moves a school's money less, the more of the budget it has. What an instrument gives one
        # school it may take from another, so it is judged by the region's advantage.
        own, regional = advantage / (1 - shares).clamp_min(0.1), advantage.sum(2, keepdim=True)
        others = [_standardised(regional).expand_as(own) for _ in ppo.model.instrument_names]
        advantage = torch.cat([_standardised(own), *others], 2)
    return batch.set("advantage", advantage.view(*batch.shape, -1, 1) if "loc" in episodes else advantage)


def _standardised(values: Tensor) -> Tensor:
    return (values - values.mean()) / values.std().clamp_min(1e-12)


def _less_group_mean(values: Tensor, group_size: int) -> Tensor:
    """A group shares its region and its luck, so what is left is what the actions did."""
    groups = values.unflatten(0, (-1, group_size))
    return (groups - groups.mean(1, keepdim=True)).flatten(0, 1)


def _net_of_cost(gain: Tensor, paid: Tensor, usual: Tensor, group_size: int) -> Tensor:
    """Each school's `gain` [B, T, K], less what its extra share would have gained in the average school.

    Money helps every school, and the policy has to learn where it helps most. The charges sum to zero.
    """
    extra = _less_group_mean(paid, group_size)
    products = torch.stack([gain, extra]) * extra / usual.clamp_min(1e-12)
    gained, spent = products.unflatten(1, (-1, group_size)).sum((2, 4), keepdim=True)
    return gain - (extra.unflatten(0, (-1, group_size)) * gained / spent.clamp_min(1e-30)).flatten(0, 1)


def _against_critic(ppo: PPORun, batch: TensorDictBase, reward: Tensor, ends: Tensor) -> Tensor:
    """The generalised advantage estimate. It also leaves the critic's targets in `batch`."""
    value, settings = ppo.learner.critic(batch)["state_value"], ppo.settings
    # Rows are whole episodes, so next year's value is the next column. The last is terminal.
    batch["next"] = {
        "state_value": value.roll(-1, 1),
        "reward": reward.view_as(value),
        "done": ends.expand_as(reward).reshape(value.shape),
    }
    estimate = GAE(gamma=settings.discount, lmbda=settings.gae_lambda, value_network=None, vectorized=False)
    estimate.to(value)(batch)
    del batch["next"]
    return batch["advantage"].view_as(reward)
