"""A Pluto behind the IIOD text protocol, for the real libiio to talk to."""
