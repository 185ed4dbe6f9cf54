"""The third stage: Wiener filters over clusters, delay profiles and time, and their blend."""
