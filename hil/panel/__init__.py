"""What the terminal UI does, without the terminal: nothing here draws or reads a key."""
