"""The terminal UI. It draws and reads keys; the work is done by `hil.panel` and the library."""
