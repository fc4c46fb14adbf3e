"""One model of the air, and in-process instruments on it."""
