"""Blind receivers."""
