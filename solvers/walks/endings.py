"""How walks end, in the plane and in solids alike: how far short of a wall they stop, and the error if they do not."""

# A walk stops this many deviations of a step short of an absorbing wall: -zeta(1/2) / sqrt(2 pi), after Gobet and
# Menozzi. That makes up for the exits that it misses between steps, and turns a bias of order sqrt(h) into one of
# order h, for the time step h.
SHIFT = 0.5825971579390107

# One of the causes that TrappedWalks may name.
LITTLE_ABSORPTION = "the boundary hardly absorbs them"


class TrappedWalks(Exception):
    """The walks do not reach the edge of their patch in any affordable number of steps.

    The message, if there is one, is the cause, as a clause for the user to read.
    """
