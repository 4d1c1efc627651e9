"""What an experiment remembers of single events: decisions, waiting events, and ids."""
