"""Matching rewards with decisions, and closing windows. It knows no model and no weight."""
