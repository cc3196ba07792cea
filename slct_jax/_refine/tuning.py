"""The refinement's tuned constants. Lengths are in pixel pitches, and the prior is in nats.

They were chosen on simulated solids, and on the rendered and measured captures of docs/data.md.
"""

# The schedule.
ROUNDS, STEPS = 24, 32  # A round grows the surface by a pixel. More steps gain little.
BATCH, ROUND_POINTS = 32, 256  # Wall points in a step, which fit a core's cache, and in a round.
TESTED_ROUND = 16  # The shape has settled by then. The held-out points join in afterwards.
SEED_EVERY = 4  # Rounds. A search costs as much as one, and seeds need a few to grow.
DARKENED_ROUND = 8  # Before this, a faint surface may still be growing into a bright one.

# Growth. The covers are shares of a pixel.
STEEPEST = 0.97  # The sine of 76 degrees. A steeper patch would stand for many pixels' area.
KEPT_COVER, PARENT_COVER, RIM_COVER = 0.07, 0.28, 0.05  # To stay; to grow a rim; a new rim's own.
SAME_SURFACE = 1.5  # Two patches further off each other's plane lie on two surfaces.
ROUNDING = 0.05  # A rim's normal turns outwards by this, as on a ball 20 pixels in radius.
OPAQUE = 0.5  # A patch with more cover casts a shadow.
FAINT, FAINT_REACH = 0.4, 12  # A surface with no more cover within so many links is a dark one.
DARKEST = 0.22  # Of the usual albedo. Light that bounces between objects mimics darker surfaces.
DARKEST_ASIDE = 0.9  # The same for new surface that faces away from the scanned wall.

# Seeds.
SEED_SIDE, SEED_DEPTHS = 32, 64  # The search's columns a side, and the depths in each.
SEED_BAND = 0.4  # Of a column's width: the finest detail that columns so coarse can model.
SEED_DEVIATIONS, MOST_SEEDS = 5.0, 16  # Noise alone reaches neither; the best few go first.
SEED_COVER = 0.15  # Enough to be kept, and too little to grow or to cast a shadow unaided.

# The renderer.
SHADOW_CELL, SHADOW_SIDE = 1.02, 96  # The z-buffer's cells leave no gap between near patches.
SHADOW_GAP = 3.0  # A steep surface's own patches lie this far apart in one cell.
TAIL_LENGTH, MOST_TAIL = 3.0, 0.8  # The response's tail, and the most light that it may hold.
LEAST_WALL = -1.0  # Measured walls, and retroreflectors, fall off less than even the paper has it.

# The likelihood.
LEAST_VARIANCE = 0.1  # Photons. An empty bin is not known to be dark.
MODEL_ERROR = 0.03  # Of a bin's light. It keeps a render without noise from being overfitted.
GAIN_SHARE = 0.1  # Of the points' scatter goes to their gains. More hides steep faces' light.
SLOW_WAVES, SPECTRUM_OCTAVES = 4, 0.36  # Stray light lies in the first; a spectrum's resolution.
UNCROWDED_POINTS = (
    256  # The weights were chosen on so many. A denser scan sees the same stray light.
)
NOISE_RATE = 0.1  # The noise is averaged over about ten batches.

# The prior. Below its knee a penalty is quadratic, which lets smooth surfaces curve.
SHAPE, SHAPE_KNEE = 7.0, 0.05  # On the shape operator.
BEND, BEND_KNEE = 4.0, 0.05  # On its change, which takes a third off the error of smooth normals.
SLIP, SLIP_KNEE = 1.5, 0.1  # On the gap between neighbours' planes.
RIM_HOLD = 0.15  # Links to an empty patch count this much, so that a rim follows and does not pull.
OUTLINE, OUTLINE_KNEE = 4.0, 0.1  # On the outline's length. Less leaves specks and holes.
AREA, NEW_AREA = 0.3, 2.0  # A pixel's price, and beyond the start's outline. It keeps holes open.
AREA_PER_STRAY = 0.3  # Added beyond that outline and taken off within, for each factor e of stray.
HALF_FULL, OVERFULL = 1.0, 10.0  # Against a cover between 0 and 1, and above 1.
PAINT, PAINT_KNEE = 2.0, 0.02  # On steps in the log albedo.
FOLLOW, FULL = 5.0, 0.95  # The albedo's pull to the brightness, until the cover is this.

# Adam. Each rate crosses its unknown's usual error within a round.
MOMENTUM, MEMORY, LONGEST_MOVE = 0.85, 0.98, 2.0  # Short, since the list changes every round.
DEPTH_RATE, LEAN_RATE, COVER_RATE, ALBEDO_RATE, INSTRUMENT_RATE = 0.06, 0.03, 0.06, 0.025, 0.01
LAST_RATE = 0.1  # Of the first. More leaves the batches' noise in the normals.
FIRST_SHARING, LAST_SHARING = 0.7, 0.1  # Of a move comes from the patch's links.

# Reading the surface.
SOLID, COVER_SHARING = 0.48, 0.3  # About half of a pixel, after so much smoothing, is surface.
STILL_SOLID, LEAST_SOLID = 0.4, 0.15  # Where the start had one, without and with much stray light.
INSIDE_LINKS, INSIDE_REACH = 3, 4  # A surface lies within so many links of a patch with this many.
HOLE_SIDES = 3  # An empty pixel with surface on this many sides is a crease, not a hole.
RING_WEIGHT, DIMMEST = 0.1, 0.4  # Albedo is read less beside an edge, and never below this cover.
ALBEDO_TV, ALBEDO_SWEEPS = 0.1, 200  # It takes 10 % of noise out of a pixel, and keeps stripes.
START_ADVANTAGE = 1.03  # The start saw those points too: 2 x 1,000 unknowns over 60,000 counts.

# Error bars: each term's factor, in the proportions that best fit the errors on simulated solids.
PHOTON_ERROR = 0.55  # Under 1, since the prior shares each pixel's photons with its neighbours.
STEEP_ERROR, SLIP_ERROR, EDGE_ERROR, COVER_ERROR = 0.14, 1.0, 0.65, 0.2
