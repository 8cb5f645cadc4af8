"""Input: case files and the problems that they describe."""
