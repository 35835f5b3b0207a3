"""Grids of policies and scenarios, whose finished trials are kept on disk."""
