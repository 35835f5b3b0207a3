"""Funding rules, networks, PPO, the gradient planner, and their run folders."""
