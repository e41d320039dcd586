"""Whole jobs, each run in a process of its own. The last line that one prints is JSON."""
