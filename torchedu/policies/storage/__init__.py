"""Run folders, and the policies that they hold."""
