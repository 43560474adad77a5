"""The thresholds that decide a proof. Those that only steer stand beside the code they steer.

The rules for a zero slope and for a feasible point are shared with the other solvers: see
`core.certificates.CANCELLED` and `core.feasibility.FEASIBLE`.
"""

FINEST_RELATIVE_GAP = 1e-14  # Some fifty roundings of the value.
FINEST_ABSOLUTE_GAP = 1e-20  # Keeps the masters' targets positive when both tolerances are zero.

# In a row's terms, a column counts as at least this part of its typical size, so that a row whose
# terms all vanish can still be met.
LEAST_SIZE = 1e-2

# An upper model may stand for a value if it is this close to the cuts: a part of the tolerance,
# or of the default tolerance if that is less.
UPPER_MODEL_SLACK, DEFAULT_TOLERANCE = 0.01, 1e-6

# The bounds have crossed if they overlap by this part of the value, beyond the tolerance and
# beyond what a point could gain by missing its constraints.
CROSSING = 1e-9

# A bound that holds only within a radius is accepted after so many steps beyond it have failed,
# and so many more for each coordinate of the widest block, unless those would outnumber both the
# rounds so far and `AFFORDABLE`. A miss of this part of the least so far starts the count anew.
LOOKS, LOOKS_A_COORDINATE, AFFORDABLE, NEARER = 3, 3, 100, 0.7
LOOK = 2  # Each promises so many tolerances.

# No finite number of calls proves that an oracle falls for ever. One is taken to, if it still
# falls so many times further out than the start, along a ray of the closed-form constraints.
FARTHEST = 1e14
FAR_OUT = 1e3  # A solve that stalls so far out calls two points beyond `FARTHEST` to find out.
