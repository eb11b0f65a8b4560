const MAX_REMEMBERED = 100_000

/** As a relay's OK has it. */
export interface Verdict {
  ok: boolean
  message: string
  /** No answer was stored, and the customer has not been told lately: the door may pass the message on. */
  isUntold?: boolean
}

export const TAKEN: Verdict = { ok: true, message: '' }
export const DUPLICATE: Verdict = { ok: true, message: 'duplicate: the request was taken before' }
export const refused = (message: string): Verdict => ({ ok: false, message })

/** Decides on each event once, however many relays bring it. */
export class Verdicts {
  private readonly remembered = new Map<string, Verdict>()
  private readonly inFlight = new Map<string, Promise<Verdict>>()

  get pending(): number {
    return this.inFlight.size
  }

  has(id: string): boolean {
    return this.remembered.has(id)
  }

  /** If `decide` rejects, nothing is remembered. */
  async once(id: string, decide: () => Promise<Verdict>): Promise<Verdict> {
    const earlier = this.remembered.get(id) ?? this.inFlight.get(id)
    if (earlier) {
      const { ok, message } = await earlier
      return ok ? DUPLICATE : refused(message)
    }
    const deciding = decide().then((verdict) => this.remember(id, verdict))
    this.inFlight.set(id, deciding)
    return deciding.finally(() => this.inFlight.delete(id))
  }

  remember(id: string, verdict: Verdict): Verdict {
    this.remembered.set(id, verdict.isUntold ? refused(verdict.message) : verdict)
    // In bulk: taking a Map's first key again and again gets slower with each one deleted.
    if (this.remembered.size > MAX_REMEMBERED) {
      for (const oldest of [...this.remembered.keys()].slice(0, MAX_REMEMBERED / 10)) this.remembered.delete(oldest)
    }
    return verdict
  }
}
