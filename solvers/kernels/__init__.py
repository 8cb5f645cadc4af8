"""Building blocks of compiled code: vector lanes, random numbers, elementary functions and small products."""
