"""Base-station files."""
