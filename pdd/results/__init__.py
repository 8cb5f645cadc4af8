"""Output: results, their files and their plots."""
