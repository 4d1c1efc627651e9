"""Experiments: events and the time in, outputs and state changes out."""
