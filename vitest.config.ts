import { existsSync, statfsSync } from 'node:fs'
import { defineConfig } from 'vitest/config'
import { BaseSequencer, type TestSpecification } from 'vitest/node'

// The tests make and drop hundreds of databases, which costs far less in memory than on a disk.
const MEMORY = '/dev/shm'
const room = existsSync(MEMORY) ? statfsSync(MEMORY) : undefined
if (room && room.bavail * room.bsize > 4 * 2 ** 30) process.env.SCRATCH_DIR ??= MEMORY

const isLong = ({ moduleId }: TestSpecification): number =>
  Number(/\/test\/(e2e|services\/synchronizer)\//.test(moduleId))

/** A new checkout has no record of durations, and a long file that starts last leaves the other workers idle. */
class LongFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    return (await super.sort(files)).sort((a, b) => isLong(b) - isLong(a))
  }
}

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    globalSetup: ['test/support/global-setup.ts'],
    // Files share a worker, so that each module is loaded once.
    isolate: false,
    setupFiles: ['test/support/forget-secrets.ts'],
    unstubGlobals: true,
    // Ceilings for a hung test on a busy machine. No test asserts on speed.
    testTimeout: 90_000,
    hookTimeout: 90_000,
    expect: { poll: { timeout: 45_000, interval: 25 } },
    sequence: { sequencer: LongFirst },
    maxWorkers: 4,
  },
})
