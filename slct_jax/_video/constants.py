"""The tracker's tuned constants, beside those of its surface in `_lattice`.

They were chosen on simulated and rendered letters and plates, at 8 to 60 photons a point.
"""

# Finding the motion.
ALIGNING_STEPS = 2  # The most Gauss-Newton steps in a frame. One is too few to follow a turn.
LINEAR_REACH = 0.5  # A step of up to this many pixels needs no second one,
FAR_SHARE = 0.1  # unless this share of the surface went farther.
ALIGNING_CONJUGATE_STEPS = 5  # The conjugate gradients that solve each of them.
MOTION_WIDTH = 5.0  # Patches within this many pixels of each other move alike.

# Fitting the shape.
CONJUGATE_STEPS = 4  # So few leave the fine detail unsettled, and it averages over many frames.
LONGEST_STEP = 0.6  # In one round a patch moves at most so many pixels, and turns so many radians.
DAMPING = 0.12  # Twice the cost of a step of that length. It holds patches that no photon shows.
BARRIER = 1.7  # A falling cover loses at most one over this share of itself in a round.
WALL_SPREAD = 0.06  # In one frame's prior, the power of the wall's cosines is unsure by this much.

# The noise.
LEAST_VARIANCE = 0.1  # An empty bin is not known to be dark, so it has this variance in photons.
NEARBY_BINS = 4.0  # Counts are smoothed over so many bins before they may raise the variance.
NEARBY_DOUBT = 0.4  # Three standard deviations of the root of those smoothed counts.
ROOM_DOUBT = 0.05  # The light of the room is uncertain by this share, beside its photon noise.

# Noticing a change.
NEW_LIGHT = 2.0  # A search starts when the unexplained light's power changes by this factor.
NEW_ROUNDS = 10  # Such a frame gets this many rounds, in each of which a seed grows by a pixel.
SEARCH_EVERY = 4  # The residual is searched once in this many of them.
SEARCH_SIDE = 32  # The search has this many columns a side, and twice as many depths.
MOST_SEEDS = 16  # The brightest columns go first, since the others may be their sidelobes.
FIRST_AREA = 0.03  # The first object's albedo is guessed as if it filled this share of the pixels.
CUT_SHARE = 0.5  # The surface is forgotten when a frame lacks this share of its predicted echo.
