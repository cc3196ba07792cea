"""The fit's tuned constants. `python -m tests.ablate_refinement` shows what each is worth.

Energies are in nats, and lengths in voxels. The stages have their own table.
"""

# The surface's prior.
SHAPE = 6.0  # The shape operator's weight, until the surface is fine enough to show its own.
KNEE = 0.1  # Below this curvature its norm is a square, which lets smooth surfaces curve.
SHAPE_EVIDENCE = 0.8  # Later the weight is this over the typical curvature,
FLATTEST = 0.02  # which is never taken to be under this.
TWIST = 0.5  # The weight of a quad's own twist, over that of the shape operator.
AREA = 0.1  # The price of a square voxel, which melts what no photon asks for.
ALBEDO = 8.0  # The first weight of the albedo's total variation.
ALBEDO_KNEE = 0.05  # The knee of that norm, as a share of the usual albedo.
ALBEDO_EVIDENCE = 3.5  # Later that prior costs so many nats for each number that the data fix.

# The likelihood.
LEAST_PHOTONS = 0.02  # This is added to every bin and to its mean, so that neither is ever 0.
FINEST_BLUR = 0.7  # In bins. It hides the ripple that a list of points leaves in a smooth echo.

# A step.
CONJUGATE_STEPS = 12  # So many conjugate gradients solve it,
MOMENTUM = 0.9  # beginning at this share of the last step.
SOFTER = 0.6  # The squares that stand in for the prior's norms overstate their curvature.
DAMPING = 0.005  # Marquardt's share of the diagonal,
FLOOR = 0.2  # and Levenberg's nats, which hold a vertex that no photon shows.
LONGEST = 0.8  # A vertex that slid farther than a voxel could cross its neighbours.
SETTLED = 0.001  # A stage ends once a step gains under this share of the surface's prior.

# New surface, and the result.
SEED_DEVIATIONS = 5.0  # Noise alone does not back-project to this many standard deviations.
FAINTEST = 0.03  # A surface with less of the usual albedo is not reported.
SAMPLES = 2  # So many surfaces are drawn from the posterior, for the error bars.
UNRESOLVED = 0.5  # A surface that turns by a radian within a voxel is unsure by this share of it.
CREASE = 0.2  # Normals that differ by more radians are not blended.
ALEARN = 3
GAIN = -1.0
SOLID = 9.0
PLATE = 2.0
SOLID_AREA = 0.0
THINNEST = 1.5
UNRESOLVED_DELAY = 0.04  # The shape's errors pass for delays of this share of a voxel.
