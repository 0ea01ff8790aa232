"""Turning a CVXPY model into operators. Importing any of these modules loads CVXPY.

unknowns.py restates the model in one vector x, of the entries that mentions.py finds.
decomposition.py writes an expression as a sum of known atoms of affine arguments, whose
coefficients affine.py finds. objectives.py and sets.py pick our operators for those atoms, and
leftovers.py leaves whatever remains to CVXPY; pdhg takes that as cones, from problems/lifting.py.
multipliers.py finds the way back from a run to the constraints' duals.
"""
