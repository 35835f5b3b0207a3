"""The planners, which improve a policy or a formula by gradients through the relaxed simulator."""
