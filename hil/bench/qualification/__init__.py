"""`hil qualify`: measure on a real bench what the drivers and the emulators only assume."""
