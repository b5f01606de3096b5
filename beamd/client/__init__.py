"""What `beam` runs, and an attached machine's side of its box."""
