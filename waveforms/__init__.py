"""Pure signal mathematics."""
