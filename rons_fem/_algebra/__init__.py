"""The m x m system, Newton's iteration and the measure of drift, in NumPy alone."""
