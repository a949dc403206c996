"""Levels at one momentum from products with the operators: solvers, norm cuts and errors.

A vector x of `bogoliubov.py` is u stacked on v. The variational problem is the case in which v has
no entries, so both share every solver. For real tensors u and v lie in one tangent space.
"""
