"""Runs on disk: folders of immutable HDF5 parts."""
