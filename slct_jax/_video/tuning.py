"""The tracker's tuned constants. Lengths are in pixel pitches.

They were chosen on simulated and rendered letters and plates, at 8 to 1,000 photons a point.
"""

# Steps in a frame: on the motion alone, then on the shape, and on the shape of new surface.
ALIGNING, FITTING, AFTER_SEARCH = 3, 6, 24

# The model.
PATCH = 0.17  # A pixel's own share of its echo's deviation, at the usual angles.
WALL = 0.5  # Of the wall's cosines. Renders have all of them, and measured walls none.
FLOOR = 0.1  # Of the usual echo, added to each variance. A dark bin is not known to be dark.
HIGH_PASS, HIGH_PASS_WIDTH = 0.5, 1.5  # So much of the light that is slower than this is ignored.

# Steps, as multiples of those of expectation maximisation, which are safe and slow.
FLOW_STEP, DEPTH_STEP, ALIGN_MOMENTUM = 4.0, 6.0, 0.3
ALBEDO_STEP, RELIEF_STEP, MOMENTUM = 1.2, 5.0, 0.6
OLD_RATE = 0.5  # Of a new surface's steps, for one that is long known. Less pools more frames.
INERTIA = 0.4  # Of a velocity is the last frame's.

# Neighbours within these deviations move alike across the wall and in depth, and share an albedo.
FLOW_WIDTH, ALIGN_WIDTH, NEARBY_WIDTH = 6.0, 5.0, 4.0
DEPTH_WIDTH, FLAT_WIDTH = 1.2, 1.5  # And these share their relief.

# The prior, in deviations of a pixel's photon noise.
OUTLINE, KNEE = 0.8, 0.1  # Total variation of the albedo, rounded off below the knee.
SPARSITY = 0.15  # On pixels that are dimmer than their surface.
FLATTENING = 0.3  # Of the way to the neighbours' depth, in each step.

# Which pixels are followed.
RIM, RIM_WIDTH = 0.03, 1.3  # Those that so much blurred surface reaches: it may move two pixels.
LEAST_PHOTONS = 0.3  # In a frame, for each pixel of a surface.
LAYER_GAP = 2.5  # A wider gap in depth lies between two objects.

# The search. Shares are of the frame's brightest back-projected echo.
ANY_ECHO, NEW_ECHO = 5.0, 6.0  # Deviations, which noise reaches rarely and very rarely.
NEW_SHARE, CUT_SHARE = 0.15, 0.6  # So much is left by a new object, and by a new scene.
WORSE, MOST_LEFT, FORGETTING = 1.6, 0.3, 0.2  # What a search could not mend must grow by the first.
FOUND = 0.15  # Of the brightest column that it finds.
