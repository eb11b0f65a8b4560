/** What a component is told when it is enabled. */
export interface Enabling {
  /** True the first time in this process. */
  first: boolean
  /** Passed through from whoever enabled it. Services get `ONCE` when a command only borrows them. */
  argument?: unknown
}

/** Enable with this argument to get a service's abilities without its background work. */
export const ONCE = 'once'

/** The part of the manager that a waiting component may use. */
export interface Enabler {
  enable(name: string, argument?: unknown): Promise<unknown>
}

/** A service, a database or a signer. `disable` undoes all that `enable` did, and `enable` may follow it again. */
export interface Component {
  attach?(): void | Promise<void>
  enable(enabling: Enabling): void | Promise<void>
  /** It waits for nothing once `deadline` has aborted: what is unfinished then is in Postgres, for the next start. */
  disable(deadline?: AbortSignal): void | Promise<void>
  detach?(): void | Promise<void>
  /** Called when it has to wait for `missing`, so that it may enable them itself. */
  nudge?(missing: string[], manager: Enabler): void | Promise<void>
}

export type Counts = Record<string, number>

/** The manager runs `cycle` on enabling, and again `intervalSeconds` after each start. */
export interface Cyclic {
  readonly intervalSeconds: number
  cycle(signal: AbortSignal): Promise<Counts>
  /** What `relaysonde run` does, where that differs from `cycle`: all due work, finished before it resolves. */
  runOnce?(signal: AbortSignal): Promise<Counts>
}

export interface Health {
  status: 'ok' | 'degraded'
  /** What is wrong, in plain words. Public: never a secret. */
  detail?: string
  /** The relays that it keeps a connection to. */
  relays?: { url: string; connected: boolean }[]
  /** For how long the job that has waited longest for a worker has done so; 0 if none waits. */
  oldestWaitingSeconds?: number
}

export interface ReportsHealth {
  health(): Health
}

/** `health` with one more thing wrong, if `trouble` names one. */
export function degradedBy(trouble: string | undefined, health: Health = { status: 'ok' }): Health {
  if (!trouble) return health
  return { ...health, status: 'degraded', detail: [health.detail, trouble].filter(Boolean).join('; ') }
}
