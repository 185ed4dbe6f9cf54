"""Complex algebra, precision, batching and the choice of device."""
