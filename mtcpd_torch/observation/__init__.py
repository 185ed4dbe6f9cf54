"""What was measured: the pilots, the delay window and the noise."""
