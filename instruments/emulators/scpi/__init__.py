"""Strict SCPI servers. They share no table or encoder with the drivers, so they can differ."""
