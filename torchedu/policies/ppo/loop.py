"""PPO, from TorchRL's parts. A test holds the example to the same weights."""

import torch
from torchrl.collectors import Collector
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from torchedu.envs.transforms import ControlVariate
from torchedu.policies.ppo.run import PPORun


def learn(ppo: PPORun) -> None:
    """Each iteration collects whole episodes, and then takes several epochs of clipped updates on them."""
    model, settings, critic = ppo.model, ppo.settings, ppo.learner.critic
    env = ppo.make_env()
    collector = Collector(
        env,
        ppo.learner.acting,
        frames_per_batch=ppo.num_envs * model.horizon,  # one whole episode in each region
        auto_register_policy_transforms=False,
    )
    discount = model.scenario.government.discount
    advantage = GAE(gamma=settings.discount, lmbda=settings.gae_lambda, value_network=None, vectorized=False)
    loss = ClipPPOLoss(
        ppo.learner.actor,
        critic,
        clip_epsilon=settings.clip,
        entropy_bonus=False,
        critic_coeff=0.5,
        loss_critic_type="l2",
        # The paper's recipe follows Stable-Baselines3, which standardises each minibatch.
        normalize_advantage=settings.architecture == "paper",
        functional=False,
    )
    loss.set_keys(action="choice", sample_log_prob="choice_log_prob")
    advantage, loss = advantage.to(model.device, model.dtype), loss.to(model.device)
    optimiser = torch.optim.Adam(ppo.networks.parameters(), settings.learning_rate, eps=1e-5, fused=True)

    for log, episodes in zip(ppo.iterations(optimiser), collector, strict=False):
        with torch.no_grad():
            batch = critic(episodes.select("features", "choice", "choice_log_prob"))
            value, ends = batch["state_value"], episodes["next", "done"]
            reward = episodes["next", "school_reward" if settings.school_rewards else "reward"]
            # Rows are whole episodes, so next year's value is the next column. The last is terminal.
            batch["next"] = {
                "state_value": value.roll(-1, 1),
                "reward": reward.view_as(value),
                "done": ends.expand_as(reward).reshape(value.shape),
            }
            advantage(batch)
            if settings.school_rewards:  # a tilt moves a school's money less, the more of the budget it has
                shares = (episodes["features"][..., -1] + episodes["loc"]).exp()
                batch["advantage"] /= (1 - shares[..., None]).clamp_min(0.1)
            years = batch.exclude("next").reshape(-1)
            years["advantage"] = (years["advantage"] - years["advantage"].mean()) / years["advantage"].std()
        for _ in range(settings.epochs):
            for rows in torch.randperm(len(years), device=model.device).tensor_split(ppo.minibatches):
                losses = loss(years[rows])
                optimiser.zero_grad()
                (losses["loss_objective"] + losses["loss_critic"]).backward()
                ppo.average_gradients()
                torch.nn.utils.clip_grad_norm_(ppo.networks.parameters(), 0.5)
                optimiser.step()
        reward = episodes["next", "reward"]
        for control in (transform for transform in env.transform if isinstance(transform, ControlVariate)):
            reward = reward / control.scale + episodes["next", "pooled_welfare"]
        log["return"] = reward[..., 0].mean(0) @ discount ** torch.arange(model.horizon).to(reward)
        log.update(critic_loss=losses["loss_critic"], kl=losses["kl_approx"])
    collector.shutdown()
