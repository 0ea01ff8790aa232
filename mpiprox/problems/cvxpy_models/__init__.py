"""Turning a CVXPY model into operators. Importing any of these modules loads CVXPY."""
