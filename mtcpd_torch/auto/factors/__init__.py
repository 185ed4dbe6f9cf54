"""Factors that a transmitter or receiver puts on the channel, found from the data."""
