"""iterPDD: the rounds, their schedule and the control of the error."""
