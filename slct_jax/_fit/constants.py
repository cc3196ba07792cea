"""The fit's tuned constants. `python -m tests.ablate_refinement` shows what each is worth.

Energies are in nats, and lengths in voxels. A quad's evidence is the chi-squared by which its light
shows in the photons. The stages have their own table.
"""

# The surface's prior.
SHAPE = 8.0  # The shape operator's first weight, and twice its least.
SHAPE_EVIDENCE = 0.8  # Later that weight is this over the typical curvature.
EDGE = 4.0  # A sharp edge costs about this many times the root of a quad's evidence.
AREA = 0.12  # A plate's square voxel costs this share of that evidence,
DEAREST = 0.3  # but no more than this.
OUTLINE = 1.2  # The weight of the square of its cover's slope.
TINT = 2.0  # A solid's square voxel is free, but would cost so many times that if it were black.
ALBEDO = 15.0  # The first weight of the albedo's total variation.
ALBEDO_EVIDENCE = 3.5  # Later that prior costs so many nats for each number that the data fix.
FLATTEST = 0.02  # The voxels' own ripple shows as about this curvature on a plane.
ALBEDO_KNEE = 0.05  # Gentler slopes of the albedo cost their square. Less blurs a measured chart.

# The likelihood.
LEAST_PHOTONS = 0.02  # This is added to every bin and to its mean, so that neither is ever 0.
FINEST_BLUR = 0.7  # In bins. It hides the ripple that a list of points leaves in a smooth echo.

# A step.
CONJUGATE_STEPS = 18  # So many conjugate gradients solve it,
MOMENTUM = 0.9  # beginning at this share of the last step.
SOFTER = 0.6  # The squares that stand in for the prior's norms overstate their curvature.
FLOOR = 0.2  # Levenberg's nats for a square voxel, which hold a vertex that no photon shows.

# Going on, and choosing between rivals.
PROGRESS = 0.4  # A fine round must lower the score by this share of its chance variation.
DOUBT = 0.4  # The bolder rival must win by this share of the misfit that it leaves beyond noise.
QUADS_PER_NUMBER = 30.0  # A mesh is made finer only up to so many for each number that is fixed.

# The starts, and new surface.
SOLID_THICKNESS = 4.0
PLATE_THICKNESS = 3.0
THINNEST = 1.5  # A thinner part would fall between the voxels.
FACE = 0.3  # A plate's quad that faces the wall by a smaller cosine is its rim, and is dark.
HEMMED = 0.25  # A plate's mesh is kept near any quad with so much cover.
SEED_TINT = -1.0  # What the linear method missed is probably darker, by this much in the logarithm.

# The result.
SPECK = 8.0  # A piece that shows fewer square voxels to the wall is not reported.
CREASE = 0.2  # Normals that differ by more radians are not blended.
UNRESOLVED = 0.5  # A surface that turns by a radian within a voxel is unsure by this share of it.
UNRESOLVED_DELAY = 0.04  # The shape's errors pass for delays of this share of a voxel.
