"""Replay captures through receivers, and gather the results."""
