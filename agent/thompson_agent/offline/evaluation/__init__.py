"""What another policy would have earned: logs are gathered, joined and weighted."""
