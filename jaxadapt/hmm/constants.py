"""The engine's tuning constants. The sizes that a caller may change are in `Pruning`."""

# How time is divided.
TILE = 64  # frames that are searched and scored together
PARTS = 4  # of a tile; each part has its own choice of which of the tile's phones are scored
ROW = 8  # frames whose statistics are summed together: about a phone, so a row has few states
STEP_FRAMES = 3  # the most frames in a step of a coarse search, since a phone may be so short

# The coarse search, and the window of the transcript that it looks at.
COARSE_SCALE = 0.1  # multiplies the coarse scores, which are too rough to be taken at full value
COARSE_CONTRAST = 3.0  # given scores are scaled until a frame's best leads its mean by at most this
WINDOW_BEAM = 0.25  # nats for each state of a window; it keeps the states so near to the best one
WINDOW_BEHIND = 1 / 8, 3 / 5  # the least and the most of a window that lies behind the best state
WINDOW_EDGE = 5  # phones at each end of a window; a path there may have rivals outside it
LONG_ARC = 30  # phones; if a shorter arc is cut off, the rivals at the window's edge reveal it
LONG_TRANSCRIPT = 16  # windows; beyond this the true path may lie far behind the best one
LONG_WINDOW = 24  # how many times as wide such a transcript's window is
EXACT_WINDOW = 64  # windows that a retry's exact search spans at most, which bounds its time

# Which phones of a lattice are scored. A margin is a log posterior plus the threshold.
THRESHOLD = 44  # a phone is scored if the log of its coarse posterior is above minus this
MARGINAL = 14  # a path should not need phones that have a smaller margin
LIKELY = 31  # a later pass keeps the phones with this margin, since the model may have moved
SUSPICIOUS = 0.01  # a marginal phone, or one at an edge, that has more posterior causes a retry
CROWDED = 2 / 3  # the share of OOV words' phones above which a list that overflows causes one too

# Retries.
ATTEMPTS = 3  # on one search's lattice: as it is, looser around the doubts, and looser everywhere
LOOSENING = 43  # what a retry adds to the margins, which takes in all that has not underflowed
LOOSENED_TILES = 4  # on each side of a tile in doubt, since the fault may lie a little way off

# What an alignment keeps.
KEPT_STATES = 96  # the most in a tile of a transcript; real speech needs about 65
KEPT_SHARED_STATES = 512  # the most in a tile of a shared graph, which has many more rivals
NEGLIGIBLE = 2e-5  # the statistics leave out smaller posteriors, so that few states are visited
NEARBY_PHONES = 9  # on each side of the path, for a wide layout's ceiling that is like a lattice's

# Memory.
STATES_PER_JUNCTION = 5, 32  # a subgraph's room for junctions: in the first layer, and in the rest
HISTORY_BYTES = 2**28  # a larger forward history is not kept, and the backward pass recomputes it
EXACT_HISTORY_BYTES = 2**25  # the same for exact searches; with no history they compile twice
WIDE_TABLES = 6  # arrays as large as the history that the wide layout holds at once
WIDE_CHUNKS = 16  # in which the wide layout scores a speaker's tiles; fewer would take more memory

# Speed. These change no result beyond its rounding.
BLOCK_FRAMES = 128  # in a block of scores, whose products then fit a core's cache
PAIR_STATES = 4, 64  # the fewest and the most states that a block scores for one row
BLOCKS_PER_BRANCH = 8  # with fewer, branching past idle blocks would cost more than it saves
UNROLLED_ARCS = 32  # up to so many arcs into a node are compared one by one, which vectorises
WIDE_UNROLL = 8  # steps of the recursion, which then share a loop's counter and its copies
MISFIT_TILES = 8  # that the free loop of phones decodes together on a CPU
MISFIT_CHUNKS = 4  # in which the wide layout decodes all the tiles with that loop
