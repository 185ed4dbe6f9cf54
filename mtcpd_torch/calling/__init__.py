"""From the caller's arguments to a `Measurement`, and back."""
