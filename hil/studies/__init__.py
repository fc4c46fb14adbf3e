"""Monte-Carlo studies without instruments, and the figures of the papers."""
