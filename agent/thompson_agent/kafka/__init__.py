"""Topics, ownership, transactions and recovery."""
