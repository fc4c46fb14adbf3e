"""The simulated air behind real wire protocols, on loopback."""
