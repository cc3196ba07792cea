"""The fit's tuned constants. The prior's weights are in nats, as are those of `Params`.

They were chosen on path-traced solids, and on the captures of docs/public-data.md.
"""

# The schedule.
ROUNDS = 20  # Each round grows the surface by up to a pixel, and takes one Gauss-Newton step.
CONJUGATE_STEPS = 8  # A step is solved by this many conjugate gradients. More change no score.
GROUP = 256  # This many wall points are linearised together, and stand for all in the curvature.
MOMENTUM = 0.5  # This share of a patch's last step is repeated, which speeds up slow drifts.
LONGEST_STEP = 0.6  # In one round a patch moves at most so many pixels, and turns so many radians.
LONGEST_CORRECTION = 0.6  # Longer steps in the logarithm of the blur or the tail overshoot.
DAMPING = 0.3  # Twice the cost of a step of that length. It holds patches that no photon shows.
BARRIER = 1.7  # A falling cover loses at most one over this share of itself in a round.
NORMALISING = 0.35  # Each round moves the cover this share of the way to a full pixel.
SPECK = 4.0  # A surface with fewer full pixels than this is too small to have its own albedo.
POINT_SHARE = (
    0.5  # This share of the points' scatter is put down to the rig, the rest to the scene.
)

# Growth.
STEEPEST = 0.95  # The sine of 72 degrees. A steeper patch would stand for many pixels' area.
PARENT_COVER = 0.45  # A patch that fills more of its pixel grows a rim.
SAME_SURFACE = 1.3  # Patches that lie more pixels off each other's plane are on two surfaces.
SEARCH_EVERY = 4  # The residual is searched for new surface once in this many rounds.
SEARCH_SIDE = 32  # The search has this many columns a side, and twice as many depths.
SEARCH_BAND = 0.4  # The finest detail that it can model, as a share of a column's width.
SEED_DEVIATIONS = 5.0  # Noise alone does not reach this many standard deviations in any column.
MOST_SEEDS = 16  # The brightest columns go first, since the others may be their sidelobes.
ROUNDING = 0.1  # A rim's normal turns outwards by this much, as on a ball 10 pixels in radius.

# The likelihood.
LEAST_VARIANCE = 0.1  # An empty bin is not known to be dark, so it has this variance in photons.
NEARBY_BINS = 4.0  # Counts are smoothed over so many bins before they may raise the variance.
SMOOTH_DEGREE = 6  # Stray light varies over the wall like a polynomial of this degree.

# The prior. Below its knee a penalty is quadratic, which lets smooth surfaces curve.
SHAPE = 7.0  # The weight of the shape operator, for a `curvature` of 1.
BEND = 3.5  # Its change from pixel to pixel weighs this many times as much.
SHAPE_KNEE = 0.018  # The knee of both, in radians per pixel.
CONVEXITY = 4.0  # The reward for bending away from the wall, as solids do towards their outline.
SLIP = 1.5  # The weight of the gap between neighbours' planes, which ties normals to depths.
SLIP_KNEE = 0.08  # Beyond this many pixels it gives way, so that the surface can tear.
RIM_HOLD = 0.1  # A link to an empty patch counts this much, so that a rim follows without pulling.
PERIMETER_KNEE = 0.25  # The knee of the outline's length, as a step in cover.
FULL = 16.0  # The weight that keeps the cover at 1 inside a surface. Above 1 it counts twice more.
ALBEDO_KNEE = 0.08  # The knee of the albedo's total variation, as a step in its logarithm.

# The start and the result.
START_SHARE = 0.75  # The linear result holds about this share of the surface's light.
START_ADVANTAGE = 1.03  # It was fitted to the left-out points too, so must win by this factor.
NEAR_START = 2.0  # A patch within this many pixels of its depth counts as shown by it.
SOLID = 0.44  # A patch that fills more of its pixel is reported as surface.
ALBEDO_TV = 0.1  # This much total variation takes the noise out of the albedo, and keeps stripes.

# The error bars. These factors fit the errors on solids, and the gaps between repeated scans.
PHOTON_ERROR = 5.0  # On a patch's deviation with its neighbours held fixed, which is too small.
EDGE_ERROR = 0.65  # The error beside an edge, in pixels.
STEEP_ERROR = 0.14  # The error in pixels for each unit of the slope squared.
