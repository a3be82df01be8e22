"""The time to a first answer."""
