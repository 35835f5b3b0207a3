"""The errors and warnings that torchedu raises."""

import difflib
from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """A scenario, file, action or argument cannot be used. The message names the cause."""


class FundingRuleError(InputError):
    """No allocation can obey the scenario's funding limits, or a formula's guarantees."""


class NumericalError(ArithmeticError):
    """A simulation or an optimisation produced NaN or infinity."""


class ConvergenceWarning(RuntimeWarning):
    """A market did not clear, a plan diverged, or a calibration was cut short."""


class GradientWarning(RuntimeWarning):
    """A gradient through the sampled simulator leaves out how families respond, or a long one exploded."""


class DataWarning(UserWarning):
    """The input was used, but there is something about it that its owner should know."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence naming the choice nearest to a mistyped `word`, to append to a message."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.4)
    return f" Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""


def summary_of(error: Exception) -> str:
    """Another library's error, as part of one line."""
    return f"{type(error).__name__}: {' '.join(str(error).split()):.200}"


def listed(names: Sequence[str], most: int = 5) -> str:
    """Some names for a sentence."""
    quoted = [f"'{name}'" for name in names[:most]]
    return ", ".join(quoted) + (f" and {len(names) - most:,} more" if len(names) > most else "")
