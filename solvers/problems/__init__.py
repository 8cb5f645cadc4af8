"""What the user states, the one `Form` that is read from it, its checks, and each solver's view of it."""
