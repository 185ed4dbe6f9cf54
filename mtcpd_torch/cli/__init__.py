"""The commands: argument handling and progress only."""
