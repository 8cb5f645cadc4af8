"""`control = "none"` and `"pathwise"`: plain PDD, and iterPDD as Bernal and Acebron published it."""
