"""Constants that several layers share. Those of one route or kernel are in its module, under `# Tuning`."""

# Nodes up to which spaces are packed together as dense matrices, and their pairs solved in batches.
SMALL = 256
# Of the mean weight: scalings treat lighter nodes as this heavy, to stay within float32.
LIGHTEST = 1e-6
# Of a * b: mirror descent keeps this much on every entry, so that any can grow back.
FLOOR = 1e-14
# Entries for each node that a plan may spread over, where the optimum is not a vertex.
ROOM_PER_NODE = 16
# The share of the usual mass that a search keeps, since near none all shapes would be worth the same.
SEARCHED_MASS = 0.1
# Steps of the fixed-point iteration that gives a fused plan's best mass.
MASS_STEPS = 30
# The share of a cost's size that float32 cannot tell from none, so that a smaller gain does not count.
RESOLUTION = 3e-7
# A run is valued again in float64 if rounding could have moved its value by more than this share.
DOUBTFUL = 1e-3
# The share of the mass below which a remainder is rounding, and is dropped.
DUST = 1e-7
# The size of a support, for each node; a smaller one needs more rounds.
SAMPLES_PER_NODE = 16
