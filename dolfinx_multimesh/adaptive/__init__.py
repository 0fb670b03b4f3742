"""The solver behind `FractionalProblem`. Its algorithm is in `loop/adapt.py`."""
