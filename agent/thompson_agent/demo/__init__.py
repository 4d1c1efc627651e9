"""A local broker and simulated visitors."""
