import { pause, within } from '../../src/runtime/clock.js'

const PATIENCE_MS = 120_000

/** Resolves once `holds` does. The database may be away, so an error counts as "not yet" until patience runs out. */
export async function until(what: string, holds: () => unknown, everyMs = 100): Promise<void> {
  let cause: unknown
  for (const end = Date.now() + PATIENCE_MS; Date.now() < end; await pause(everyMs)) {
    try {
      if (await within(15_000, Promise.resolve(holds()))) return
    } catch (error) {
      cause = error
    }
  }
  throw new Error(`waited ${PATIENCE_MS / 1000} s in vain for ${what}${cause ? ` (${cause})` : ''}`)
}
