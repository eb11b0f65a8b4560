import { expect, test } from 'vitest'
import { STOP_TIMES, serverStopSteps } from '../../src/runtime/stop-times.js'

test.for([0, STOP_TIMES.lastWrites, STOP_TIMES.lastWrites + 2000])(
  'a server that hangs is killed 2 s before the exit, when its turn comes %i ms into a stop',
  (spentMs) => {
    const steps = serverStopSteps(spentMs)
    expect(steps.map(([signal]) => signal)).toEqual(['SIGINT', 'SIGQUIT', 'SIGKILL'])
    expect(steps.reduce((time, [, patienceMs]) => time + patienceMs, spentMs)).toBeLessThan(STOP_TIMES.exit - 2000)
  },
)
