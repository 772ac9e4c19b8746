"""The config keys that a rule may choose."""

EQUATION = "problem.equation"
FITTED_ARGUMENTS = "fitted_arguments"
REFERENCE = "data.reference"
REFERENCE_ERROR = "data.reference_error"
TRAINING_SAMPLES = "data.train"
VALIDATION_SAMPLES = "data.validation"
TEST_SAMPLES = "data.test"
POOL = "data.pool"
SETTLE = "data.settle"

KIND = "model.network.kind"
CHANNELS = "model.network.channels"
KERNEL = "model.network.kernel"
PATCH = "model.network.patch"
NETWORK_POINTS = "model.network.points"
PREVIOUS = "model.network.previous"
PREDICTS = "model.network.predicts"
KEEPS_STILL = "model.network.keeps_still"

DSM_STEPS = "model.dsm.steps"
DSM_NOISE = "model.dsm.noise"
DSM_AFTER = "model.dsm.after"

INTERVAL = "model.finetune.interval"
BEFORE = "model.finetune.before"
AFTER = "model.finetune.after"
STEPS = "model.finetune.steps"
BATCH = "model.finetune.batch"
LEARNING_RATE = "model.finetune.lr"
UNROLL = "model.finetune.unroll"
SIGMA = "model.finetune.sigma"
NORM = "model.finetune.norm"
START_NOISE = "model.finetune.start_noise"
CROP = "model.finetune.crop"

SEARCH_UNTIL = "search.until"
SEARCH_SAMPLES = "search.samples"
SEARCH_INTERVALS = "search.interval"
SEARCH_TRIALS = "search.trials"

CALLS = "calls"
REFINE = "compare.refine"

KEYS = (
    EQUATION,
    FITTED_ARGUMENTS,
    REFERENCE,
    REFERENCE_ERROR,
    TRAINING_SAMPLES,
    VALIDATION_SAMPLES,
    TEST_SAMPLES,
    POOL,
    SETTLE,
    KIND,
    CHANNELS,
    KERNEL,
    PATCH,
    NETWORK_POINTS,
    PREVIOUS,
    PREDICTS,
    KEEPS_STILL,
    DSM_STEPS,
    DSM_NOISE,
    DSM_AFTER,
    INTERVAL,
    BEFORE,
    AFTER,
    STEPS,
    BATCH,
    LEARNING_RATE,
    UNROLL,
    SIGMA,
    NORM,
    START_NOISE,
    CROP,
    SEARCH_UNTIL,
    SEARCH_SAMPLES,
    SEARCH_INTERVALS,
    SEARCH_TRIALS,
    CALLS,
    REFINE,
)
"""All of the above. A checkpoint stores their values, so that a resumed run chooses nothing."""
