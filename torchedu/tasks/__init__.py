"""The frozen RL tasks. A task never changes: a change is a new version."""

_NAMES = ("paper-v1", "regions-v1", "shocks-v1", "state-aid-v1", "displacement-v1")


def task_names() -> list[str]:
    """List the RL tasks.

    Returns:
        The names that `make_task`, `load_task`, `train`, `plan` and `score` take.
    """
    return list(_NAMES)
