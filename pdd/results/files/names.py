"""The names of the files in an output folder. docs/results.md says what each holds."""

RESULT = "result.h5"
SUMMARY = "summary.json"
FIELD = "solution.vtu"
FIELD_INDEX = "solution.pvtu"  # takes the place of FIELD when the field is in parts
ATTEMPTS = "checkpoint.attempts.json"  # counts the attempts in a row that made no progress

# Every figure that any kind of result can have.
_FIGURES = (
    "solution",
    "convergence",
    "speedup",
    "estimates",
    "levels",
    "paths",
    "histogram",
    "fields",
    "distribution",
    "trajectories",
    "profile",
    "pit",
    "fan",
    "leads",
    "stations",
    "reliability",
)
PLOTS = tuple(f"{figure}.png" for figure in _FIGURES)
OUTPUTS = (RESULT, SUMMARY, FIELD, FIELD_INDEX, *PLOTS)
