"""An instrument of your own: vouchers for poor families in a school's zone, and what they do to prices."""

from typing import ClassVar

import matplotlib.pyplot as plt
import torch

import torchedu


class Vouchers(torchedu.Instrument):
    """An action of 1 pays each poor family in that school's zone the whole `amount` a year."""

    name = "vouchers"
    parameters: ClassVar = {"amount": 2000.0}

    def step(self, p, schools, state, action):
        paid = p.instruments["vouchers"]["amount"] * action.clamp_min(0)  # [B, K]
        # The poor are the lowest incomes, up to the region's share of pupils in poverty.
        share = (schools.need * schools.pupils).sum(1, keepdim=True) / schools.pupils.sum(1, keepdim=True)
        is_poor = ((share - p.income_shares.cumsum(0)) / p.income_shares + 1).clamp(0, 1)  # [B, Y]
        # To them, a voucher is worth as much as a home that is cheaper by that sum.
        worth = paid[:, p.district, None] * (is_poor * p.price_sensitivity / p.income)[:, None]  # [B, M, Y]
        tastes = torchedu.Tastes(entrant=worth[:, :, None], in_migrant=worth, price_sensitivity=0)
        return state, torchedu.Effects(cost=(paid * schools.need * schools.pupils).sum(1), tastes=tastes)


DISTRICT = {
    "region.school_names": ["Hill", "Park", "Mill", "Dock"],
    "region.district": [0, 1, 2, 3],
    "region.amenity": [0.5] * 4,
    "region.capacity": [2000] * 4,
    "region.quality": [0.8, 0.65, 0.5, 0.4],
    "region.enrollment": [800, 900, 700, 1000],
    "region.spending": [12_000] * 4,
    "region.need": [0.1, 0.3, 0.5, 0.8],
    "region.income": [110_000, 80_000, 60_000, 40_000],
    "households.types": "us-students",
    "simulation.horizon": 20,
    "simulation.burn_in": 5,
}
today = torchedu.anchor(torchedu.load_scenario("paper", DISTRICT)).scenario
scenario = torchedu.load_scenario(today, {"instruments.vouchers.amount": 1500})
model = torchedu.Model.build(scenario, blocks=torchedu.Blocks(instruments=[Vouchers()])).central()
simulator, as_today = torchedu.RelaxedSimulator(model), torchedu.load_policy("status-quo", model)

# Row 0 has no voucher, and each later row has one in a single zone.
action = torch.cat([torch.zeros(1, 4), torch.eye(4)])
state, prices = simulator.reset(len(action)), []
for _ in range(model.horizon):
    shares = as_today(torchedu.observe(model, state))
    state, outcome = simulator.step(state, shares, instruments={"vouchers": action})
    prices.append(state.prices[1:] - state.prices[0])

rises = torch.stack(prices)  # [year, the voucher's zone, zone]
own = rises.diagonal(dim1=1, dim2=2)
into_prices = (own - (rises.sum(2) - own) / 3) / scenario.instruments["vouchers"]["amount"]
figure, axes = plt.subplots(layout="constrained")
for k, name in enumerate(scenario.region.school_names):
    before, after = outcome.schools.need[0, k], outcome.schools.need[k + 1, k]
    axes.plot(range(1, model.horizon + 1), 100 * into_prices[:, k], label=f"{name}, {before:.0%} poor")
    print(
        f"{name}: {into_prices[-1, k]:.0%} of the voucher goes into prices, poor pupils go from {before:.1%} "
        f"to {after:.1%}, and it costs ${outcome.instrument_cost[k + 1]:,.0f} a year."
    )
axes.set(
    xlabel="Year",
    ylabel="Rise in the zone's yearly price, % of the voucher",
    ylim=(0, 100),
    xticks=[1, 5, 10, 15, 20],
)
axes.legend(title="The voucher's zone")
figure.savefig("housing_vouchers.png", dpi=150)
print("Wrote housing_vouchers.png")
