import { totalmem } from 'node:os'

const SHARED_BUFFERS_MB = Math.round(
  Math.min(1024, Math.max(64, Math.min(totalmem(), process.constrainedMemory() || totalmem()) / 2 ** 24)),
)

/** Appended to a new postgresql.conf. */
export const SETTINGS = `
# Set by Relaysonde when it made this directory. You may change them.
shared_buffers = ${SHARED_BUFFERS_MB}MB
max_wal_size = 2GB
work_mem = 16MB
random_page_cost = 1.1
jit = off
# Containers often have only 64 MB of POSIX shared memory, which parallel queries would use up.
max_parallel_workers_per_gather = 0
log_checkpoints = off
# Statements may hold customers' private input.
log_min_error_statement = panic
log_error_verbosity = terse
`
