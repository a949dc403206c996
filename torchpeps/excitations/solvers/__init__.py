"""The eigenproblem at one momentum: its solvers, its norm cut and its error bars."""
