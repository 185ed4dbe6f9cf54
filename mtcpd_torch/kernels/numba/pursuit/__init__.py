"""The search for plane waves on one sample's delay spectrum. `auto.search` is its definition."""
