"""Thompson Sampling as a library and as a Kafka service."""
