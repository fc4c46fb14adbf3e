"""The HDF5 run store, and readers and writers of other formats."""
