import { DAY, MINUTE, now, within } from '../runtime/clock.js'

/**
 * What a relay has shown of itself. A habit that has gone stale may cost time, but never an event: what a proof of
 * completeness rests on, such as the page cap, is measured anew in each session.
 */
export interface Habits {
  /** It is served only under the other spelling of its final slash. */
  otherSlash: boolean
  /** It takes a login only for the other spelling of the URL that was dialled. */
  otherSlashInAuth: boolean
  /** It takes a login without demanding one, and so may hide events from strangers without a word. */
  silentLogin: boolean
  negentropy: boolean
  /** It has given a NIP-45 count that was right. */
  count: boolean
  /** A filter with only times brings events. */
  broad: boolean
  /** Its messages inflate beyond all measure. */
  noCompression: boolean
  /** The largest `limit`, and the longest lists, of a relay that took no more. */
  limit: number
  kinds: number
  authors: number
  /** Milliseconds between two writes, where it limits them. */
  answersGap: number
  backgroundGap: number
  /** It takes no write before this time. */
  closedUntil: number
  /** Writes that it has refused in a row as too fast, and until when only answers may therefore be tried. */
  refusals: number
  backgroundUntil: number
}

/** Each with the time at which it was last seen. */
export type SeenHabits = { [Name in keyof Habits]?: [value: Habits[Name], seenAt: number] }

export interface HabitStore {
  /** Of every relay with a habit seen after `since`. */
  load(since: number): Promise<Map<string, SeenHabits>>
  /** Lays `changes` over what is stored, which other processes add to as well. An undefined one is withdrawn. */
  save(url: string, changes: SeenHabits): Promise<void>
}

/** One relay's habits. Setting `undefined` withdraws one. */
export interface RelayHabits {
  /** Resolves when the stored ones are known, or have been waited for long enough. */
  ready(): Promise<unknown>
  get<Name extends keyof Habits>(name: Name): Habits[Name] | undefined
  set<Name extends keyof Habits>(name: Name, value: Habits[Name] | undefined): void
}

const LIFETIME = DAY
const RELOAD = 10 * MINUTE
const LOAD_MS = 1000
const MAX_RELAYS = 20_000
/** A relay counts refusals over all our connections, so private sessions share these with each other, in memory. */
const TALLIES: (keyof Habits)[] = ['refusals', 'backgroundUntil', 'closedUntil']

function update(relays: Map<string, SeenHabits>, url: string, change: SeenHabits): void {
  const habits = { ...relays.get(url), ...change }
  relays.delete(url)
  relays.set(url, habits)
  if (relays.size > MAX_RELAYS) relays.delete(relays.keys().next().value as string)
}

/** The habits of all relays, in memory, and shared with other processes through a store if there is one. */
export class HabitBook {
  private readonly relays = new Map<string, SeenHabits>()
  private readonly privateTallies = new Map<string, SeenHabits>()
  private readonly unsaved = new Map<string, SeenHabits>()
  private saving: Promise<unknown> = Promise.resolve()
  private loading?: { at: number; done: Promise<unknown> }

  constructor(
    private readonly store?: HabitStore,
    private readonly onError: (error: unknown) => void = () => {},
  ) {}

  /** What is learnt of a relay in private is never stored. */
  of(url: string, isPrivate = false): RelayHabits {
    const own: SeenHabits = {}
    const seen = <Name extends keyof Habits>(name: Name): SeenHabits[Name] =>
      name in own
        ? own[name]
        : ((isPrivate ? this.privateTallies.get(url)?.[name] : undefined) ?? this.relays.get(url)?.[name])
    return {
      ready: () => this.load(),
      get: (name) => {
        const [value, seenAt = 0] = seen(name) ?? []
        return seenAt > now() - LIFETIME ? (value as never) : undefined
      },
      set: (name, value) => {
        const [before, seenAt = 0] = seen(name) ?? []
        if (before === value && (value === undefined || seenAt > now() - LIFETIME / 2)) return
        const change = { [name]: value === undefined ? undefined : [value, now()] }
        if (isPrivate && TALLIES.includes(name)) return update(this.privateTallies, url, change)
        if (isPrivate) return void Object.assign(own, change)
        update(this.relays, url, change)
        this.save(url, change)
      },
    }
  }

  /** One write at a time, of what has changed by then. */
  private save(url: string, change: SeenHabits): void {
    if (!this.store) return
    const waiting = this.unsaved.get(url)
    this.unsaved.set(url, { ...waiting, ...change })
    if (waiting) return
    this.saving = this.saving
      .then(() => {
        const changes = this.unsaved.get(url) ?? {}
        this.unsaved.delete(url)
        return this.store?.save(url, changes)
      })
      .catch(this.onError)
  }

  private async load(): Promise<unknown> {
    if (this.store && now() - (this.loading?.at ?? 0) >= RELOAD) {
      const loaded = this.store.load(now() - LIFETIME).then(
        (stored) => {
          for (const [url, habits] of stored) this.relays.set(url, { ...habits, ...this.unsaved.get(url) })
        },
        (error) => {
          this.loading = undefined
          this.onError(error)
        },
      )
      this.loading = { at: now(), done: within(LOAD_MS, loaded) }
    }
    return this.loading?.done
  }
}
