import { isDeepStrictEqual } from 'node:util'
import { Gauge } from 'prom-client'
import type { Context } from '../../context.js'
import type { Letters } from '../../doors/chat/letters.js'
import type { Background } from '../../runtime/background.js'
import type { Component } from '../../runtime/component.js'
import type { ComponentStatus } from '../../runtime/manager.js'
import { readState, writeState } from '../../store/cluster/service-state.js'
import { publish } from '../../store/publishing/outbox.js'
import { forgetTold, type News, newsOf, observe, PATIENCE, type Spells } from './troubles.js'

const TIMING = { everyMs: 10_000, patience: PATIENCE }

const isWell = ({ state, status }: ComponentStatus): boolean => state !== 'waiting' && status !== 'degraded'
const seconds = (): number => Date.now() / 1000

/** Tells the admins by direct message when a component stays degraded and when it is well again, and shows each in /metrics. */
export class Alerts implements Component {
  private readonly spells: Spells = new Map()
  private background?: Background

  constructor(
    private readonly context: Context,
    private readonly statuses: () => Record<string, ComponentStatus>,
    private readonly letters: Pick<Letters, 'write'>,
    private readonly timing = TIMING,
  ) {
    const healthy: Gauge<'component'> = new Gauge({
      name: 'relaysonde_component_healthy',
      help: '1 while a component is well, and 0 while it is degraded or waits for another. One that is off is left out',
      labelNames: ['component'],
      registers: [context.metrics],
      collect() {
        healthy.reset()
        for (const [component, status] of Object.entries(statuses())) {
          if (status.state !== 'disabled') healthy.set({ component }, Number(isWell(status)))
        }
      },
    })
  }

  enable(): void {
    const { config, supervisor } = this.context
    if (config.admin.allowed_pubkeys.length === 0) return
    const { everyMs } = this.timing
    const watchedSince = seconds()
    this.background = supervisor.begin('alerts')
    // Two loops, so that the watching goes on while the telling waits for the database.
    this.background.loop({ name: 'watching health', everyMs, step: async () => this.watch() })
    this.background.loop({ name: 'alerting the admins', everyMs, step: (signal) => this.tell(watchedSince, signal) })
  }

  async disable(deadline?: AbortSignal): Promise<void> {
    await this.background?.stop(deadline)
  }

  private watch(): void {
    const { everyMs, patience } = this.timing
    const degraded = Object.entries(this.statuses()).flatMap(([name, status]): [string, string][] =>
      isWell(status) ? [] : [[name, status.detail ?? 'it waits for another component']],
    )
    observe(this.spells, new Map(degraded), seconds(), everyMs / 1000, patience)
  }

  private async news(watchedSince: number): Promise<News | undefined> {
    const before = (await readState<News['told']>(this.context.db.sql, 'alerts', 'told')) ?? {}
    forgetTold(this.spells, before)
    const news = newsOf(this.spells, before, { at: seconds(), watchedSince, patience: this.timing.patience })
    return isDeepStrictEqual(news.told, before) ? undefined : news
  }

  /** Under a lease, so that of several processes with the same trouble one writes. */
  private async tell(watchedSince: number, signal: AbortSignal): Promise<void> {
    const { cluster, config, db } = this.context
    if (!(await this.news(watchedSince))) return
    await cluster.withLease('alerts', signal, async () => {
      const news = await this.news(watchedSince)
      if (!news) return
      const admins = news.lines.length > 0 ? config.admin.allowed_pubkeys : []
      const letters = await Promise.all(admins.map((pubkey) => this.letters.write({ pubkey }, news.lines)))
      await db.sql.begin(async (sql) => {
        await writeState(sql, 'alerts', 'told', news.told)
        if (letters.length > 0) await publish(sql, letters)
      })
    })
  }
}
