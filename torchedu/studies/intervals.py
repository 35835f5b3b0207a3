"""95% intervals for a mean over episodes."""

_T_QUANTILES = {1: 12.706, 2: 4.303, 3: 3.182, 4: 2.776}


def half_width(stderr: float | None, episodes: int) -> float | None:
    """Student's t quantile times `stderr`. Past four degrees of freedom its series is good to 0.1%."""
    if stderr is None:
        return None
    freedom = episodes - 1
    return stderr * _T_QUANTILES.get(
        freedom, 1.95996 + 2.37227 / freedom + 2.8225 / freedom**2 + 2.55585 / freedom**3
    )
