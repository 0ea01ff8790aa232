"""`User` and `Problem`, the ready-made problems, and problems from CVXPY models."""
