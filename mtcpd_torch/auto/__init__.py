"""The default estimator and `steering`. `estimate.py` shows the way through the folders."""
