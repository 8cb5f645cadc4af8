"""The bias and the sampling error of an estimate, and what its samples may have missed."""
