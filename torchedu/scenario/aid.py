"""Refuses columns of aid, tax base and levy that cannot be right, and points out figures that may not be."""

import numpy as np

from torchedu.errors import InputError, listed
from torchedu.scenario.gaps import fill_gaps, with_gaps
from torchedu.scenario.places import Region

ROUNDING = 1.005  # published spending for each pupil is rounded, and so are pupils
_HIGHEST_RATE, _LOWEST_USUAL_RATE, _LOWEST_USUAL_AID = 0.5, 1e-4, 0.003
_FAR_FROM_USUAL = 10  # times the median place's spending for a pupil


def check_aid(region: Region) -> None:
    if not region.has_aid:
        return
    for column in ("enrollment", "spending"):
        if getattr(region, column) is None:
            raise InputError(f"A region with aid and a tax base also needs the column `{column}`.")
    names, filled = np.array(region.school_names), fill_gaps(region)
    columns = {name: with_gaps(getattr(region, name), 0) for name in ("aid", "tax_base", "levy")}
    for name, values in columns.items():
        if np.isnan(values).any():
            raise InputError(f"The column `{name}` has a gap for {listed(names[np.isnan(values)].tolist())}.")
    spending, aid, base = filled.spending * filled.enrollment, columns["aid"], columns["tax_base"]
    levy = spending - aid if region.levy is None else columns["levy"]
    rate = levy / np.where(base > 0, base, np.nan)

    def advice(column: str, is_total: bool) -> str:
        meant = ("a total", column) if is_total else ("for each pupil", f"{column}_per_pupil")
        return " If the column is {}, name it {} in region.columns.".format(*meant)

    most_places = len(names) / 2
    tiny_aid, tiny_rate = (aid > 0) & (aid < _LOWEST_USUAL_AID * spending), rate < _LOWEST_USUAL_RATE
    huge_levy = levy > 2 * spending
    faults = [
        (base == 0, "has a tax base of 0, so it cannot raise its levy of {levy}."),
        (
            aid > ROUNDING * spending,
            "has aid of {aid}, above its spending of {spending}." + advice("aid", True),
        ),
        (
            huge_levy & (huge_levy.sum() > most_places),
            "has a levy of {levy}, far above its spending of {spending}." + advice("levy", True),
        ),
        (
            tiny_aid & (tiny_aid.sum() > most_places),
            "has aid of only {aid} in all, against spending of {spending}."
            + advice("aid", False)
            + " If it is in thousands, set region.units.aid = 1000.",
        ),
        (
            rate > _HIGHEST_RATE,
            "has a tax base of {base}, too small for its levy of {levy}."
            + advice("tax_base", False)
            + " If it is in thousands, set region.units.tax_base = 1000.",
        ),
        (
            tiny_rate & (tiny_rate.sum() > most_places),
            "has a levy of only {levy} on a tax base of {base}."
            + advice("tax_base", True)
            + advice("levy", False),
        ),
    ]
    for faulty, message in faults:
        for at in np.flatnonzero(faulty):
            figures = {"aid": aid, "levy": levy, "base": base, "spending": spending}
            cause = message.format(**{name: f"{values[at]:,.0f}" for name, values in figures.items()})
            others = f" {faulty.sum():,} places have this fault." * int(faulty.sum() > 1)
            raise InputError(f"'{names[at]}' {cause}{others}")


def doubts_about_money(region: Region) -> list[str]:
    """A sentence for each kind of figure that is used as it stands, but that its owner should check."""
    if region.spending is None or region.enrollment is None:
        return []
    names, filled = np.array(region.school_names), fill_gaps(region)
    against_usual = np.abs(np.log(filled.spending / np.median(filled.spending)))
    text = f"Spending for a pupil is {_FAR_FROM_USUAL} or more times above or below the median in {{}}."
    doubts = {text: against_usual > np.log(_FAR_FROM_USUAL)}
    if region.has_aid:
        aid, is_needy = np.array(region.aid), filled.need > np.median(filled.need)
        text = "There is no aid for {}, where need is above the median. If that is a gap, exclude the row."
        doubts[text] = (aid == 0) & is_needy
        text = (
            "Aid and the levy come to more than spending in {}, as with a surplus or debt service. The "
            "excess is taken to stay as it is."
        )
        doubts[text] = aid + np.array(region.levy or 0) > ROUNDING * filled.spending * filled.enrollment
    return [text.format(listed(names[where].tolist())) for text, where in doubts.items() if where.any()]
