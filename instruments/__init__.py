"""Transmitters and receivers: real, simulated and emulated."""
