"""The tuned constants of a video's surface. Weights are in nats, and lengths in pixels."""

# Growth.
STEEPEST = 0.95  # The sine of 72 degrees. A steeper patch would stand for many pixels' area.
PARENT_COVER = 0.36  # A patch that fills more of its pixel grows a rim.
SAME_SURFACE = 1.7  # Patches that lie farther off each other's plane are on two surfaces.
ROUNDING = 0.1  # A rim's normal turns outwards by this much, as on a ball 10 pixels in radius.
CLEARANCE = 1.0  # So near to a plane, a patch would only mend that plane's errors.
USUAL_COVER = 0.84  # The mean cover of a surface, whose edges are blurred by so few photons.
NORMALISING = 0.35  # Each round moves the cover this share of the way to that.
SPECK = 8.0  # A surface with fewer full pixels than this is too small to have its own albedo.
SOLID = 0.43  # A patch that fills more of its pixel is reported as surface.

# The prior. Below its knee a penalty is quadratic, which lets smooth surfaces curve.
SHAPE = 7.5  # The weight of the shape operator.
BEND = 3.5  # Its change from pixel to pixel weighs this many times as much.
SHAPE_KNEE = 0.018  # The knee of both, in radians per pixel.
CONVEXITY = 5.0  # The reward for bending away from the wall, as solids do towards their outline.
SLIP = 3.0  # The weight of the gap between neighbours' planes, which ties normals to depths.
SLIP_KNEE = 0.12  # Beyond this gap it gives way, so that the surface can tear.
RIM_HOLD = 0.04  # A link to an empty patch counts this much, so that a rim follows without pulling.
PERIMETER = 1.0  # The weight of the outline's length.
PERIMETER_KNEE = 0.25  # Its knee, as a step in cover.
FULL = 18.0  # The weight that keeps the cover at 1 inside a surface. Above 1 it counts twice more.
AREA = 1.2  # The price of a pixel's light.
ALBEDO = 40.0  # The weight of the total variation of the albedo's logarithm.
ALBEDO_KNEE = 0.08  # Its knee.
