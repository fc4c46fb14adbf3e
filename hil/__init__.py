"""Hardware-in-the-loop testbench for cooperative radio."""
