"""Processes that run other people's code, so that its globals and crashes stay its own."""
