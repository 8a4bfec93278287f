"""The proven optimum of a case that is a linear, convex quadratic or mixed-integer programme."""
