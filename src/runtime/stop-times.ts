/**
 * The timetable of a stop, in milliseconds from the signal. Each step has a time, not a length, so that one that runs
 * late shortens the next and the whole stays under 10 s.
 */
export const STOP_TIMES = {
  /** Components give up waiting for their work. The manager hands this to each `disable`. */
  work: 2500,
  /** Services have stored what they hold. Whatever still waits for the database is failed, and left behind. */
  lastWrites: 4000,
  /** The embedded server has written its checkpoint, or is made to quit without one. */
  checkpoint: 5500,
  /** The process exits, whatever it is doing. The state is in Postgres, so that loses nothing. */
  exit: 9500,
} as const

/** The signals that end a PostgreSQL server, each with the time that it gets, when a stop is `spentMs` old. */
export function serverStopSteps(spentMs: number): [signal: NodeJS.Signals, patienceMs: number][] {
  return [
    ['SIGINT', Math.max(500, STOP_TIMES.checkpoint - spentMs)],
    ['SIGQUIT', 700],
    ['SIGKILL', 200],
  ]
}
