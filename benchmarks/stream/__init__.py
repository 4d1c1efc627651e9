"""The agent on Apache Kafka, beside a bare copy loop and Quix Streams with River."""
