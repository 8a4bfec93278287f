"""A case as one sparse programme, from which HiGHS, Clarabel and Ipopt, the bounds and the prices take their rows."""
