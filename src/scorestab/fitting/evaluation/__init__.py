"""Comparing, tuning and diagnosing schemes."""
