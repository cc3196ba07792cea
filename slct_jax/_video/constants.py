"""The tracker's tuned constants, beside those that it shares with the fit of a still scene.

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
CURVATURE = 1.5  # As in `Params`. It is higher, since the photons are too few to show normals.
PERIMETER_WEIGHT = 1.0  # As in `Params`. It is lower, since it acts again in every frame.
USUAL_COVER = 0.84  # The mean cover of a surface, whose edges are blurred by so few photons.

# Noticing a change.
NEW_LIGHT = 2.0  # A search starts when the unexplained light's power changes by this factor.
NEW_ROUNDS = 10  # Such a frame gets this many rounds, in each of which a seed grows by a pixel.
FIRST_AREA = 0.03  # The first object's albedo is guessed as if it filled this share of the pixels.
CUT_SHARE = 0.5  # The surface is forgotten when a frame lacks this share of its predicted echo.
