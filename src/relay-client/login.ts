import type { RelayConnection } from '../net/relay-connection.js'
import { withOtherSlash } from '../nostr/relay-url.js'
import type { Signer } from '../nostr/signer.js'
import { plainText } from '../runtime/text.js'
import type { RelayHabits } from './habits.js'
import { causeOfRefusal } from './refusal.js'

/** Each costs a signature, and a relay may send challenges without end. */
const MAX_A_MINUTE = 6

/** NIP-42 on one connection. Some relays compare the URL exactly, so the other spelling of a final slash is tried too. */
export class Login {
  /** Attempts that have ended. An answer to a request from before the last may have been one for a stranger. */
  count = 0
  /** Of the last attempt; null if the relay said nothing, or nothing could be signed. */
  accepted?: boolean | null
  failure?: string
  private challenge?: string
  /** The spellings still to try for that challenge. */
  private spellings: string[] = []
  private recent: number[] = []
  private running?: Promise<void>

  constructor(
    private readonly connection: RelayConnection,
    private readonly options: { signer: Pick<Signer, 'sign'>; habits: RelayHabits; timeoutMs: number },
  ) {}

  /** There is a challenge that has not been answered. */
  get isOffered(): boolean {
    return this.running !== undefined || (this.connection.challenge !== this.challenge && this.hasAllowance)
  }

  /** Answers a new challenge; or, if the relay has said that we are not logged in, tries what is left to try. */
  attempt(isDemanded = false): Promise<void> | undefined {
    if (this.isOffered || (isDemanded && this.spellings.length > 0 && this.hasAllowance)) {
      this.running ??= this.run().finally(() => {
        this.running = undefined
        this.count++
      })
    }
    return this.running
  }

  /** Resolves once a challenge has come, or after `timeoutMs`. */
  async awaitChallenge(timeoutMs: number): Promise<void> {
    const { connection } = this
    if (connection.challenge === undefined)
      await connection.waitFor((m) => m.type === 'AUTH' || undefined, { timeoutMs })
  }

  private get hasAllowance(): boolean {
    this.recent = this.recent.filter((at) => at > performance.now() - 60_000)
    return this.recent.length < MAX_A_MINUTE
  }

  private async run(): Promise<void> {
    const { connection } = this
    const { signer, habits, timeoutMs } = this.options
    if (connection.challenge !== this.challenge) {
      this.challenge = connection.challenge
      this.spellings = [connection.url, withOtherSlash(connection.url)]
      if (habits.get('otherSlashInAuth')) this.spellings.reverse()
    }
    for (let url = this.spellings[0]; url !== undefined; url = this.spellings[0]) {
      this.recent.push(performance.now())
      // A spelling is used up only once it is signed: a remote signer may be away.
      const sign: Signer['sign'] = async (template) => {
        const event = await signer.sign(template)
        this.spellings = this.spellings.filter((other) => other !== url)
        return event
      }
      const { accepted, reason } = await connection.authenticate({ sign }, { timeoutMs }, url)
      this.accepted = accepted
      this.failure = accepted ? undefined : plainText(reason || 'the relay refused the login', 200)
      if (accepted) habits.set('otherSlashInAuth', url !== connection.url || undefined)
      const isAboutKey =
        ['restricted', 'blocked', 'payment'].includes(causeOfRefusal(reason)) && !/url|relay tag/i.test(reason)
      if (accepted || isAboutKey) this.spellings = []
      // Not every relay sends an OK for AUTH: the next request shows whether it worked.
      if (accepted === null) return
    }
  }
}
