import { defineConfig } from 'vitest/config'
import { BaseSequencer, type TestSpecification } from 'vitest/node'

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
    // Files share a worker, so that libraries are loaded once. The set-up file has our own modules loaded afresh.
    isolate: false,
    setupFiles: ['test/support/fresh-modules.ts'],
    unstubGlobals: true,
    // Ceilings for a hung test on a busy machine. No test asserts on speed.
    testTimeout: 90_000,
    hookTimeout: 90_000,
    expect: { poll: { timeout: 45_000, interval: 25 } },
    sequence: { sequencer: LongFirst },
    maxWorkers: 4,
  },
})
