"""Serving requests, and publishing the probabilities with which arms are drawn."""
