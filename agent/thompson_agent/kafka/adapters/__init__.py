"""One adapter for each client library, and what they share."""
