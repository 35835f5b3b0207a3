"""PPO: its loop, its actor and critic, and the run around them."""
