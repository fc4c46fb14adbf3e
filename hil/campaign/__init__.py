"""Campaigns: a plan that is checked whole, and the one runner that records it."""
