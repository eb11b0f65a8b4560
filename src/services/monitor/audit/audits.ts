import type { Context } from '../../../context.js'
import { operatorRelays } from '../../../net/relay-screen.js'
import type { Nip11 } from '../../../nostr/nip11.js'
import { DAY, MINUTE, now } from '../../../runtime/clock.js'
import type { LoopPlan, Next } from '../../../runtime/loop.js'
import { Problem } from '../../../runtime/problem.js'
import { abortable, withSignal } from '../../../runtime/signals.js'
import type { Audit } from '../../../shapes/audit.js'
import { auditTally } from '../../../shapes/audit-tally.js'
import { typedPubkey } from '../../../shapes/typed-input.js'
import { claimAudit, saveAudit } from '../../../store/relays/audits.js'
import { isAnyDue } from '../../../store/relays/check-schedule.js'
import { insertRelays } from '../../../store/relays/relays.js'
import type { Auditor } from './auditor.js'

const EVERY = 7 * DAY
/** After an audit that was cut short, or whose relay did not open. */
const RETRY_AFTER = DAY
const BETWEEN_MS = 2000
const IDLE_MS = 30_000

export interface AuditRequest {
  signal: AbortSignal
  /** For an encrypted job: the URL is not logged or stored. */
  private?: boolean
  /** Who asks for the checks that write. Default: nobody. */
  writer?: string
}

/** Throws unless `writer` is an admin of this bot, or the operator that the relay's document names. */
export function assertMayWrite({ config }: Pick<Context, 'config'>, writer: string, document: Nip11 | null): void {
  if (config.admin.allowed_pubkeys.includes(writer) || typedPubkey.safeParse(document?.pubkey).data === writer) return
  const others = 'leave it out, or run "relaysonde audit URL --write" yourself'
  throw new Problem('restricted', `write is for the key in the pubkey of the relay's NIP-11 document; ${others}`)
}

/** Audits on request and of each living relay in its week, and keeps the latest. */
export class Audits {
  private readonly inFlight = new Map<string, Promise<Audit>>()

  /** `stop` ends all audits. */
  constructor(
    private readonly context: Context,
    private readonly auditor: Pick<Auditor, 'audit'>,
    private readonly stop: AbortSignal,
  ) {}

  /** Of a stranger's URL, normalised. Those who ask at the same time share one audit, unless it writes. */
  async onRequest(url: string, request: AuditRequest): Promise<Audit> {
    const blocked = await this.context.dialer.vet(url, request.signal)
    if (blocked) throw new Problem('blocked', blocked.message)
    if (request.writer)
      return withSignal({ parents: [this.stop, request.signal] }, (signal) => this.run(url, { ...request, signal }))
    const key = `${request.private ? 'private' : 'public'} ${url}`
    const shared =
      this.inFlight.get(key) ??
      this.run(url, { ...request, signal: this.stop }).finally(() => this.inFlight.delete(key))
    this.inFlight.set(key, shared)
    return abortable(shared, request.signal)
  }

  /** The weekly audits: one at a time, and only while the checks are up to date. */
  plan(firstAfterMs: number): LoopPlan {
    const step = async (signal: AbortSignal): Promise<Next | undefined> =>
      (await abortable(this.auditNext(), signal)) ? { waitMs: BETWEEN_MS } : undefined
    return { name: 'auditing relays', everyMs: IDLE_MS, firstAfterMs, step }
  }

  /** Says whether one was due. */
  async auditNext(): Promise<boolean> {
    const { config, db, dialer } = this.context
    if (await isAnyDue(db.sql, dialer.networks, now() - MINUTE)) return false
    const url = await claimAudit(db.sql, dialer.networks, now() + RETRY_AFTER)
    if (url === undefined) return false
    await this.keep(await this.auditor.audit(url, { trusted: operatorRelays(config).has(url), signal: this.stop }))
    return true
  }

  private async run(url: string, { signal, writer, private: isPrivate }: AuditRequest): Promise<Audit> {
    const mayWrite = (document: Nip11 | null): boolean => {
      if (writer) assertMayWrite(this.context, writer, document)
      return writer !== undefined
    }
    const audit = await this.auditor.audit(url, { trusted: false, urgent: true, signal, mayWrite })
    if (!isPrivate) await this.keep(audit)
    return audit
  }

  /** One whose relay did not open says nothing of its claims, and leaves the last audit standing. */
  private async keep(audit: Audit): Promise<void> {
    const { db, log } = this.context
    const { url, auditedAt, checks, nips } = audit
    if (checks.find(({ id }) => id === 'open')?.outcome !== 'pass') return
    await insertRelays(db.sql, [{ url, source: 'job' }])
    await saveAudit(db.sql, audit, Math.round(auditedAt + EVERY * (1 - Math.random() / 10)))
    log.debug({ url, refuted: nips.refuted }, `relay audited: ${auditTally(audit)}`)
  }
}
