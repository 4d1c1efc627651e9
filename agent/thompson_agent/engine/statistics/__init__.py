"""Sums of what the joiner has observed, and how much each pull counts in the posterior."""
