"""The estimators `steering` and `auto`: find the paths, then filter the data given them."""
