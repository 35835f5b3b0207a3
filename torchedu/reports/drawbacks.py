"""What a plan's gain does not show: scores that fall, and a gain that rests on a few schools."""

import numpy as np

from torchedu.errors import listed
from torchedu.reports import phrases as words
from torchedu.scenario.schema import Scenario
from torchedu.studies.impact.effects import Comparison, Effects

_FEW = 0.05  # of the pupils
_FAR_BELOW = 0.3  # of the median score
_POOR, _ALL = 0, 2  # of GROUPS


def drawbacks(comparison: Comparison, plan: Effects, ceiling: Effects) -> list[str]:
    """Warnings about the plan, and about the ceiling that it is measured by."""
    scenario, subject = comparison.model.scenario, "This plan"
    if comparison.keeps_todays_rule(plan):
        subject = "This change"
    said = [_lowers(scenario, plan, subject, (_ALL, _POOR)), _rests_on_few(comparison, plan, subject)]
    if ceiling is not plan:
        subject = "The free plan that serves as the ceiling"
        is_its_doing = ceiling.changes["groups"].central[_POOR] < ceiling.of_changes["groups"][_POOR]
        if is_its_doing and plan.new_money >= 0 and comparison.is_against_today:
            said.append(_lowers(scenario, ceiling, subject, (_POOR,)))
        said.append(_rests_on_few(comparison, ceiling, subject, only_the_weakest=True))
    return list(filter(None, said))


def _lowers(scenario: Scenario, effects: Effects, subject: str, groups: tuple[int, ...]) -> str:
    points, labels = words.Points(scenario), words.groups(scenario)
    changes = {i: points.change(effects.changes["groups"].central[i]) for i in groups if i in labels}
    falls = {i: text[1:] for i, text in changes.items() if text.startswith("-")}
    if not falls:
        return ""
    # A place lowers the mean by a fall in its score, or by a change in its pupils if it is far from the mean.
    group, before, after = next(iter(falls)), effects.baseline[-1], effects.long_run
    old, new = (
        year["scored"] * (year["need"] if group == _POOR else 1) * (year["score"] - before["groups"][group])
        for year in (before, after)
    )
    parts = (new - old) * np.sign(scenario.region.score_scale[1])
    names = [scenario.region.school_names[k] for k in np.argsort(parts)[:3] if parts[k] < 0.1 * parts.min()]
    what = ", and that ".join(f"of {labels[i].lower()} by {fall} points" for i, fall in falls.items())
    return f"{subject} lowers the mean score {what}. The largest parts of that are at {listed(names)}."


def _rests_on_few(
    comparison: Comparison, effects: Effects, subject: str, only_the_weakest: bool = False
) -> str:
    if effects.gain <= 1e-7:
        return ""
    scenario, pupils = comparison.model.scenario, effects.today["pupils"] / effects.today["pupils"].sum()
    gains = comparison.gain_by_school(effects).clip(0)
    order = np.argsort(-gains / pupils)
    few = order[(pupils[order].cumsum() <= _FEW) & (gains[order] > 0)]
    if gains[few].sum() <= gains.sum() / 2:
        return ""
    few = few[: (gains[few].cumsum() < 0.9 * gains[few].sum()).sum() + 1]  # without those that add little
    quality = np.array(scenario.region.quality)
    are_weakest = np.average(quality[few], weights=gains[few]) < _FAR_BELOW * np.median(quality)
    if only_the_weakest and not are_weakest:
        return ""
    advice = " If their scores say more about who attends than about money, list them in government.exempt."
    names = [scenario.region.school_names[k] for k in few[np.argsort(-gains[few])]]
    return (
        f"{subject} owes {gains[few].sum() / gains.sum():.0%} of its gains to {len(few):,} of the "
        f"{words.places(scenario)}, with {pupils[few].sum():.1%} of the pupils: {listed(names, 10)}."
        f"{advice * bool(are_weakest)}"
    )
