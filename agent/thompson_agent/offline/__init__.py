"""Files, simulation and evaluation."""
