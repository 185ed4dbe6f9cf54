"""The first stage: usable pilots, noise covariance, outliers and the delay window."""
