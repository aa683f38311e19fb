"""Sizes past which jaxtag refuses to start, each well above real use."""

MAX_OCCASIONS = 1_000
MAX_ROWS = 20_000_000
MAX_COEFFICIENTS = 4_000
MAX_FORMULA_LENGTH = 10_000
MAX_FORMULA_DEPTH = 50
MAX_MODELS = 20_000
MAX_KINDS = 20
MAX_STRATA = 30
# Rows times columns of one design matrix: 4 GB of float64.
MAX_DESIGN_CELLS = 500_000_000
MAX_DRAWN_VALUES = 250_000_000  # chains x draws x coefficients
MAX_SIMULATED_POPULATION = 10**15
# Rows of one table that are profiled unasked. More are marked as doubtful.
MAX_PROFILES = 2_000
MAX_PROFILE_WORK = 3_000_000  # values near a boundary x coefficients x coefficients, likewise
MAX_REPLICATES = 1_000_000
MAX_SIMULATED_ROWS = 200_000_000  # the distinct histories of each replicate, summed
MAX_BATCH_VALUES = 500_000_000  # data sets x coefficients x coefficients, for their covariances
MAX_CACHE_BYTES = 500_000_000  # of compiled programs on disk
# Memory has a state for each pair of strata.
MAX_STRATA_WITH_MEMORY = 8
# Rows of data, times nodes of the grid, times intervals.
MAX_IMPUTED_VALUES = 20_000_000
