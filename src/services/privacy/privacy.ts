import { Counter } from 'prom-client'
import type { Context } from '../../context.js'
import type { Background } from '../../runtime/background.js'
import { HOUR } from '../../runtime/clock.js'
import type { Component } from '../../runtime/component.js'
import { AT_ONCE, type Next } from '../../runtime/loop.js'
import { plural } from '../../runtime/wording.js'
import { reopenUnexcluded } from '../../store/erasure/bans.js'
import { ERASURES_CHANNEL, eraseSome, holdStoredRequests, prunePassedOver } from '../../store/erasure/erasing.js'
import { lookAgain } from './second-look.js'

/** Nothing happens without a notification, so this only shows that the loop lives. */
const IDLE_MS = 30_000
const PROGRESS_MS = 10_000

/** Erases what is banned or has vanished, and keeps audiences and coverage in step with the config. */
export class Privacy implements Component {
  private readonly erasedTotal: Counter
  private background?: Background
  /** Since the loop was last idle. */
  private spell?: { erased: number; toldAt: number }

  constructor(private readonly context: Context) {
    const help = 'Events that this process erased for a ban or a request to vanish'
    this.erasedTotal = new Counter({ name: 'relaysonde_archive_erased_total', help, registers: [context.metrics] })
  }

  async enable(): Promise<void> {
    const { context } = this
    const { archive, cluster, config, db, log, supervisor } = context
    const held = await holdStoredRequests(db.sql, archive.terms)
    if (held > 0) {
      const what = `${plural(held, 'key')} asked to vanish before such requests were carried out here`
      log.warn({ component: 'privacy', held }, `${what}. Their events are hidden; "relaysonde erase" erases them`)
    }
    await reopenUnexcluded(db.sql, archive.terms)
    const background = supervisor.begin('privacy')
    this.background = background
    background.loop({
      name: 'erasing',
      everyMs: IDLE_MS,
      wakeOn: [ERASURES_CHANNEL],
      step: (signal) => this.erase(signal),
    })
    background.loop({
      name: 'forgetting what was passed over',
      everyMs: HOUR * 1000,
      step: () => prunePassedOver(db.sql, archive.terms),
    })
    background.loop({
      name: 'looking again at restricted events',
      everyMs: config.synchronizer.interval * 1000,
      step: (signal) => cluster.withLease('second look', signal, (leased) => lookAgain(context, leased)),
    })
  }

  async disable(deadline?: AbortSignal): Promise<void> {
    await this.background?.stop(deadline)
  }

  private async erase(signal: AbortSignal): Promise<Next | undefined> {
    const { archive, db, log } = this.context
    const erased = await eraseSome(db.sql, archive.terms, signal)
    const spell = this.spell ?? { erased: 0, toldAt: performance.now() }
    if (erased === undefined) {
      if (spell.erased > 0)
        log.info({ component: 'privacy', erased: spell.erased }, `erased ${plural(spell.erased, 'event')}`)
      this.spell = undefined
      return undefined
    }
    this.spell = spell
    spell.erased += erased
    this.erasedTotal.inc(erased)
    if (performance.now() - spell.toldAt > PROGRESS_MS) {
      spell.toldAt = performance.now()
      log.info({ component: 'privacy', erased: spell.erased }, `erasing: ${plural(spell.erased, 'event')} so far`)
    }
    return AT_ONCE
  }
}
