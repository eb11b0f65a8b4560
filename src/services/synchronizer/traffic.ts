import type { Context } from '../../context.js'
import type { Session } from '../../relay-client/session.js'
import { DAY, now } from '../../runtime/clock.js'
import { addTraffic } from '../../store/archive/turns.js'

const FRESH_MS = 1000

export type Work = 'recent' | 'live' | 'people' | 'old'

const AHEAD = { live: 0.25, people: 0.15, old: 0.05 }

/**
 * The share of a day's bytes up to which each kind of work goes on, when so much of the day has passed. Old events get
 * only what fresh ones have left over so far, and people's before anyone's.
 * Following repeats what the recent turns fetch, and so stops before them.
 */
export function allowedShare(work: Work, passed: number): number {
  return work === 'recent' ? 0.98 : Math.min(0.9, passed + AHEAD[work])
}

/** Holds the loop to `synchronizer.max_daily_download`, over all processes. Jobs' bytes count, but jobs are not held. */
export class Traffic {
  /** With the bytes of each that have been counted. */
  private readonly sessions = new Map<Session, number>()
  private unsaved = 0
  private saved = { day: 0, bytes: 0, at: Number.NEGATIVE_INFINITY }
  private saving?: Promise<void>
  private toldOn?: number

  constructor(
    private readonly context: Context,
    private readonly onBytes: (bytes: number) => void,
  ) {}

  /** Counts a session's bytes for as long as `work` runs. */
  async during<T>(session: Session, work: () => Promise<T>): Promise<T> {
    this.sessions.set(session, 0)
    try {
      return await work()
    } finally {
      this.collect()
      this.sessions.delete(session)
      void this.save()
    }
  }

  /** Why that work must wait, if it must. */
  async refusal(work: Work): Promise<string | undefined> {
    const limit = this.context.config.synchronizer.max_daily_download
    this.collect()
    if (limit === null) return undefined
    if (performance.now() - this.saved.at > FRESH_MS || this.saved.day !== today()) await this.save()
    if (this.saved.bytes + this.unsaved < limit * allowedShare(work, (now() % DAY) / DAY)) return undefined
    const reason = "today's synchronizer.max_daily_download is used up"
    if (work === 'recent' && this.toldOn !== today()) {
      this.toldOn = today()
      this.context.log.warn({ component: 'synchronizer' }, `${reason}; archiving goes on at midnight UTC`)
    }
    return reason
  }

  /** Never rejects: what cannot be saved now is saved later. */
  save(): Promise<void> {
    const { config, db, supervisor } = this.context
    if (config.synchronizer.max_daily_download === null) return Promise.resolve()
    const add = async (bytes: number, day: number): Promise<void> => {
      this.saved = { day, bytes: await addTraffic(db.sql, day, bytes), at: performance.now() }
      this.unsaved -= bytes
    }
    this.saving ??= add(this.unsaved, today())
      .catch((error) => void supervisor.report('synchronizer', 'recording the traffic', error))
      .finally(() => {
        this.saving = undefined
      })
    return this.saving
  }

  private collect(): void {
    for (const [session, counted] of this.sessions) {
      const { bytes } = session
      if (bytes <= counted) continue
      this.sessions.set(session, bytes)
      this.unsaved += bytes - counted
      this.onBytes(bytes - counted)
    }
  }
}

const today = (): number => now() - (now() % DAY)
