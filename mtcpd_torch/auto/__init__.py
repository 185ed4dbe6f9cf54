"""The default estimator and `steering`. `stages.py` shows the way through the folders."""
