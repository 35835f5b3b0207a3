"""One region in plain NumPy, written straight from the paper's equations.

It shares no code with the package, and takes only plain numbers from it: a scenario as a dict, and
the table of household types.
"""

import numpy as np


def choice_probabilities(utility, beta, home, vacancies, prices, tau):
    """Equations (logit) and (bg): probabilities [A, M], the mask of moves, and each log-sum-exp."""
    moving = home[:, None] != np.arange(len(vacancies))
    value = np.where(moving & (vacancies <= 0), -np.inf, (utility - beta[:, None] * prices * moving) / tau)
    best = value.max(1, keepdims=True)
    odds = np.exp(value - best)
    total = odds.sum(1, keepdims=True)
    return odds / total, moving, (best + np.log(total))[:, 0]


def potential(prices, utility, beta, home, vacancies, tau):
    """The convex potential, its gradient V - D, and the move probabilities."""
    sigma, moving, inclusive = choice_probabilities(utility, beta, home, vacancies, prices, tau)
    moves = sigma * moving
    return tau * (inclusive / beta).sum() + vacancies @ prices, vacancies - moves.sum(0), moves


def clear(utility, beta, home, vacancies, tau, floor, start, solver, tolerance):
    """Algorithm 1, or the same step scaled by the Hessian with backtracking."""
    market = utility, beta, home, vacancies, tau
    prices = np.where(vacancies > 0, np.maximum(start, floor), floor)
    step = tau / beta.sum()
    value, gradient, moves = potential(prices, *market)
    for _ in range(1_000_000):
        projected = np.maximum(floor, prices - step * gradient)
        if np.abs(projected - prices).max() / step <= tolerance:
            return prices
        if solver == "fixed-step":
            prices = projected
            value, gradient, moves = potential(prices, *market)
            continue
        free = (projected > floor) & (vacancies > 0)
        sloped = moves[:, free] * (beta / tau)[:, None]
        hessian = np.diag(sloped.sum(0)) - sloped.T @ moves[:, free]
        damping = np.abs(gradient[free]) * beta.mean() / (8 * tau) + 1e-12
        direction = floor - prices
        direction[free] = -np.linalg.solve(hessian + np.diag(damping), gradient[free])
        for halvings in range(40):
            trial = np.maximum(floor, prices + direction / 2**halvings)
            result = potential(trial, *market)
            if result[0] <= value + 1e-10:
                break
        prices, (value, gradient, moves) = trial, result
    raise RuntimeError("the reference did not converge")


def assign(rng, sigma, home, vacancies):
    """Draw, ration uniformly, then re-house the displaced one at a time."""
    choice = (sigma.cumsum(1) < rng.random((len(home), 1))).sum(1).clip(max=len(vacancies) - 1)
    left, pending = vacancies.copy(), []
    for community in range(len(vacancies)):
        arrivals = np.flatnonzero((choice == community) & (home != community))
        overflow = max(len(arrivals) - vacancies[community], 0)
        if overflow:
            pending.extend(rng.permutation(arrivals)[:overflow])
        left[community] -= len(arrivals) - overflow
    stranded = []
    for i in rng.permutation(pending).astype(int):
        odds = (sigma[i] + 1e-300) * (left > 0)
        if home[i] >= 0:
            odds[home[i]] = sigma[i, home[i]] + 1e-300
        running = odds.cumsum()
        if running[-1] == 0:
            stranded.append(i)
            continue
        choice[i] = running.searchsorted(rng.random() * running[-1], side="right")
        left[choice[i]] -= choice[i] != home[i]
    if stranded:
        choice[stranded] = rng.permutation(home[(home >= 0) & (choice != home)])[: len(stranded)]
    return choice


def welfare(access, epsilon):
    if epsilon == np.inf:
        return access.min()
    if epsilon == 1:
        return np.exp(np.log(access).mean())
    return np.mean(access ** (1 - epsilon)) ** (1 / (1 - epsilon))


def share_in_band(income, low, high):
    """How much of each pupil lies between two income quantiles; equal incomes share alike."""
    below = (income[:, None] > income).mean(1)
    tied = (income[:, None] == income).mean(1)
    return (np.clip(below + tied, low, high) - np.clip(below, low, high)) / tied


def metrics(quality, district, home, income, ability, is_pupil, psi):
    """The six metrics, from individual households."""
    school = district[home[is_pupil]]
    access, pupil_income = quality[school], income[is_pupil]
    top, bottom, poor = (share_in_band(pupil_income, *band) for band in ((0.75, 1), (0, 0.25), (0, 0.5)))
    poor_by_school, rich_by_school = (
        np.bincount(school, w, len(quality)) / w.sum() for w in (poor, 1 - poor)
    )
    community_income = (np.bincount(home, income) / np.maximum(np.bincount(home), 1))[home]
    local_quality = quality[district[home]]
    varies = np.ptp(community_income) > 1e-12 and np.ptp(local_quality) > 1e-12
    return {
        "MA": access.mean(),
        "HC": (access * ability[is_pupil] ** psi).sum(),
        "GA": np.abs(access[:, None] - access).mean() / (2 * access.mean()),
        "IA": np.average(access, weights=top) - np.average(access, weights=bottom),
        "ID": np.abs(poor_by_school - rich_by_school).sum() / 2,
        "IQ": np.corrcoef(community_income, local_quality)[0, 1] if varies else 0.0,
        "pupils": is_pupil.sum(),
    }


class Region:
    """Households are rows of (income, education, ability), with an age and a home (-1 while arriving)."""

    def __init__(self, scenario, types, seed):
        self.p = {key: value for section in scenario.values() for key, value in section.items()}
        self.amenity, self.capacity, self.district = (
            np.array(self.p[k]) for k in ("amenity", "capacity", "district")
        )
        grid = np.meshgrid(types["income"], types["education"], types["ability"], indexing="ij")
        self.types = np.stack(grid, -1).reshape(-1, 3)
        self.type_cdf = np.cumsum(types["weights"]) / np.sum(types["weights"])
        self.mean_ability = np.average(self.types[:, 2], weights=types["weights"])
        self.rng = np.random.default_rng(seed)
        self.reset()

    def draw_types(self, count):
        return self.types[self.type_cdf.searchsorted(self.rng.random(count)).clip(max=len(self.types) - 1)]

    def reset(self):
        p = self.p
        self.home = np.repeat(
            np.arange(len(self.capacity)), np.round(p["initial_occupancy"] * self.capacity).astype(int)
        )
        self.traits = self.draw_types(len(self.home))
        self.age = self.rng.integers(0, p["entry_age"] + p["school_years"] + 6, len(self.home))
        self.quality = np.array(p["quality"])
        self.prices = np.full(len(self.capacity), p["price_floor"])
        self.last_shares = np.zeros(len(self.quality))
        count, ability = self.enrollment()
        self.size, self.peers = np.maximum(count, 1), np.where(count > 0, ability, self.mean_ability)
        self.year = 0

    def is_pupil(self):
        return (self.age >= self.p["entry_age"]) & (self.age < self.p["entry_age"] + self.p["school_years"])

    def enrollment(self):
        pupils = self.is_pupil()
        school = self.district[self.home[pupils]]
        count = np.bincount(school, minlength=len(self.quality))
        return count, np.bincount(school, self.traits[pupils, 2], len(self.quality)) / np.maximum(count, 1)

    def observe(self):
        """The paper's observation."""
        housed, size = self.home >= 0, len(self.capacity)
        home, traits = self.home[housed], self.traits[housed]
        count = np.bincount(home, minlength=size)
        means = [np.bincount(home, traits[:, i], size) / np.maximum(count, 1) for i in (0, 2)]
        entrants = self.traits[self.age == self.p["entry_age"]]
        cohort = [len(entrants) / self.capacity.sum(), *(entrants.sum(0) / max(len(entrants), 1))[[0, 2]]]
        return np.concatenate([self.quality, count / self.capacity, *means, cohort])

    def sort(self):
        p = self.p
        vacancies = self.capacity - np.bincount(self.home[self.home >= 0], minlength=len(self.capacity))
        choosers = np.flatnonzero((self.age == p["entry_age"]) | (self.home < 0))
        if not len(choosers):
            return
        home, (income, education, _) = self.home[choosers], self.traits[choosers].T
        alpha = p["quality_preference"] * (1 + p["education_gradient"] * education)
        moving = home[:, None] != np.arange(len(vacancies))
        schooling = alpha[:, None] * self.quality[self.district] - p["moving_cost"] * moving
        utility = p["amenity_weight"] * self.amenity + schooling * (home >= 0)[:, None]
        market = utility, p["price_sensitivity"] / income, home, vacancies
        if p["endogenous_prices"]:
            self.prices = clear(
                *market, p["temperature"], p["price_floor"], self.prices, p["solver"], p["tolerance"]
            )
        sigma = choice_probabilities(*market, self.prices, p["temperature"])[0]
        self.home[choosers] = assign(self.rng, sigma, home, vacancies)

    def turn_over(self):
        p = self.p
        self.age = self.age + 1
        may_leave = ~self.is_pupil() | ((self.age == p["entry_age"]) & p["entrants_may_depart"])
        stays = ~may_leave | (self.rng.random(len(self.age)) >= p["departure_rate"])
        count = max(min(round(p["inflow_ratio"] * (~stays).sum()), self.capacity.sum() - stays.sum() - 1), 0)
        self.traits = np.concatenate([self.traits[stays], self.draw_types(count)])
        self.age = np.concatenate([self.age[stays], self.rng.integers(0, p["entry_age"], count)])
        self.home = np.concatenate([self.home[stays], np.full(count, -1)])

    def step(self, shares, with_metrics=False):
        """One year. Returns the reward and, if asked, the metrics."""
        p = self.p
        self.sort()
        count, ability = self.enrollment()
        self.size = np.where(count > 0, count, self.size)
        if p["peer_feedback"]:
            self.peers = np.where(count > 0, ability, self.peers)
        budget = p["budget"] if np.isscalar(p["budget"]) else p["budget"][self.year]
        investment = np.minimum(1, np.sqrt(shares * budget / self.size / p["saturation_spending"]))
        target = (1 - p["peer_weight"]) * investment + p["peer_weight"] * self.peers
        self.quality = (1 - p["adjustment_rate"]) * self.quality + p["adjustment_rate"] * target
        access = np.repeat(self.quality, count if count.any() else self.size)
        reward = welfare(access, p["inequality_aversion"])
        reward -= p["stability_penalty"] * ((shares - self.last_shares) ** 2).sum()
        measured = None
        if with_metrics:
            residents = self.home, self.traits[:, 0], self.traits[:, 2], self.is_pupil()
            measured = metrics(self.quality, self.district, *residents, p["ability_exponent"])
        self.turn_over()
        self.last_shares, self.year = shares, self.year + 1
        return reward, measured
