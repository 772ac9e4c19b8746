"""Solutions: generated and cached, or read from the user's files."""
