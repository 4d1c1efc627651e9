"""Regret on arms whose means are known."""
