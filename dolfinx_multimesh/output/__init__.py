"""The folder that a solve writes."""
