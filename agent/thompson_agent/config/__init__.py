"""The settings, and how they are read from TOML and the environment."""
