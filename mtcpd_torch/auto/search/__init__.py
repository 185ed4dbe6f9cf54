"""The second stage: the paths that explain an observation."""
