"""What a path looks like: array responses, the pilot grid, and their inner products."""
