"""The fit's tuned constants. The prior's weights are in nats, as are those of `Params`.

They were chosen on path-traced solids, and on the captures of docs/public-data.md.
"""

# The schedule.
ROUNDS = 20  # Each round grows the surface by up to a pixel, and takes one Gauss-Newton step.
CONJUGATE_STEPS = 8  # A step is solved by this many conjugate gradients. More change no score.
PROBE_ROUNDS = 8  # Autofocus goes on for so many more, with the focus free.
ROOM_ROUND = 7  # By now the objects have their outline, and any room is fitted again around them.
GROUP = 256  # This many wall points are linearised together, and stand for all in the curvature.
UNSEEN_CURVATURE = 2.0  # The others damp each patch by this many times its own curvature.
MOMENTUM = 0.5  # This share of a patch's last step is repeated, which speeds up slow drifts.
LONGEST_STEP = 0.6  # In one round a patch moves at most so many pixels, and turns so many radians.
DAMPING = 0.12  # Twice the cost of a step of that length. It holds patches that no photon shows.
BARRIER = 1.7  # A falling cover loses at most one over this share of itself in a round.
NORMALISING = 0.35  # Each round moves the cover this share of the way to a full pixel.
SPECK = 8.0  # A surface with fewer full pixels than this is too small to have its own albedo.
POINT_SHARE = 0.5  # This share of the points' scatter is put down to the rig, not the scene.

# Growth.
STEEPEST = 0.95  # The sine of 72 degrees. A steeper patch would stand for many pixels' area.
PARENT_COVER = 0.36  # A patch that fills more of its pixel grows a rim.
SAME_SURFACE = 1.7  # Patches that lie more pixels off each other's plane are on two surfaces.
SEARCH_EVERY = 4  # The residual is searched for new surface once in this many rounds.
SEARCH_SIDE = 32  # The search has this many columns a side, and twice as many depths.
SEARCH_BAND = 0.4  # The finest detail that it can model, as a share of a column's width.
SEED_DEVIATIONS = 5.0  # Noise alone does not reach this many standard deviations in any column.
MOST_SEEDS = 16  # The brightest columns go first, since the others may be their sidelobes.
ROUNDING = 0.1  # A rim's normal turns outwards by this much, as on a ball 10 pixels in radius.
CLEARANCE = 1.0  # Within this many pixels of a plane, a patch would only mend that plane's errors.

# The likelihood.
LEAST_VARIANCE = 0.1  # An empty bin is not known to be dark, so it has this variance in photons.
NEARBY_BINS = 4.0  # Counts are smoothed over so many bins before they may raise the variance.
NEARBY_DOUBT = 0.4  # Three standard deviations of the root of those smoothed counts.
ROOM_DOUBT = 0.05  # The light of the room is uncertain by this share, beside its photon noise.
SMOOTH_DEGREE = 6  # Stray light varies over the wall like a polynomial of this degree, if confocal.

# The prior. Below its knee a penalty is quadratic, which lets smooth surfaces curve.
SHAPE = 5.0  # The weight of the shape operator, for a `curvature` of 1.
BEND = 3.5  # Its change from pixel to pixel weighs this many times as much.
SHAPE_KNEE = 0.018  # The knee of both, in radians per pixel.
CONVEXITY = 5.0  # The reward for bending away from the wall, as solids do towards their outline.
SLIP = 3.0  # The weight of the gap between neighbours' planes, which ties normals to depths.
SLIP_KNEE = 0.12  # Beyond this many pixels it gives way, so that the surface can tear.
RIM_HOLD = 0.04  # A link to an empty patch counts this much, so that a rim follows without pulling.
PERIMETER_KNEE = 0.25  # The knee of the outline's length, as a step in cover.
FULL = 18.0  # The weight that keeps the cover at 1 inside a surface. Above 1 it counts twice more.
ALBEDO_KNEE = 0.08  # The knee of the albedo's total variation, as a step in its logarithm.
USUAL_EVIDENCE = 45.0  # The weights hold where a patch is worth this chi-squared, as on the solids.
FOLLOWING = 0.1  # They follow that figure to this power,
EVIDENCE_RANGE = (1e-3, 10.0)  # within this range of its usual value.
MOST_EVIDENCE = 100.0  # Beyond this, as near the wall, a patch's own prior grows with its evidence.

# Gloss. Matte solids come out with a share of up to 0.05, and a highlight of up to 0.6.
MATTE_ROUND = 11  # From this round on a scene is matte, unless it has
LEAST_GLOSS = 0.08  # this glossy share,
LEAST_GLINT = 1.0  # or a highlight that adds this much to the matte light.

# The start and the result.
START_SHARE = 0.75  # A confocal linear result holds about this share of the surface's light.
START_ADVANTAGE = 1.03  # It was fitted to the left-out points too, so must win by this factor.
NEAR_START = 2.0  # A patch within this many pixels of its depth counts as shown by it.
SOLID = 0.43  # A patch that fills more of its pixel is reported as surface.
ALBEDO_TV = 0.1  # This much total variation takes the noise out of the albedo, and keeps stripes.

# Finer pixels.
ZOOM_ROUND = 10  # By this round the search has found the objects, and the pixels close in on them.
ZOOM_MARGIN = 3.0  # So many of the old pixels are left around them, for the surface to grow into.
ZOOMED_PATCHES = 1000.0  # The objects then have about this many pixels, like a large one unzoomed.
ZOOMS = (1.4, 3.0)  # A smaller factor gains less than it blurs, and no capture bears a larger one.

# The error bars.
SAMPLES = 2  # So many surfaces are drawn from the posterior. Neighbouring patches pool theirs.
SAMPLE_STEPS = 12  # The conjugate gradients for each. Three times as many add a twentieth.
