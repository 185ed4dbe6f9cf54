"""The paper's estimators: tensorization, rank rules and the slice-wise estimate."""
